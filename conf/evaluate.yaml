defaults:
  - saved
  - trainer: default
  - _self_

runs: null  # run folders, or folders of them, to compare
model_file: null  # or model=RUN/model.ckpt, to score on data
table: null  # or a table of forecasts
output: null  # checkpoints/evaluations/<time>
drop: null  # adds the probability of a drop by more than this within each horizon: 200 in the target's unit, or 30%
energy: false  # adds the mean and the quantiles of the energy up to each horizon
trusted: false  # allows a checkpoint to name classes from outside solarnets
sun_check: true
cache_dir: ${oc.env:SOLARNETS_CACHE,checkpoints/cache}
