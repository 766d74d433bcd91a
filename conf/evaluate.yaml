defaults:
  - saved
  - trainer: default
  - _self_

runs: null  # run folders, or folders of them, to compare
model_file: null  # or model=RUN/model.ckpt or model=pretrained, to score on data
table: null  # or a table of forecasts
output: null  # checkpoints/evaluations/<time>
start: null  # the first issue time that a model is scored at, such as 2024-06-01T10:00Z
end: null  # the last
every: null  # score only so often, counted from start, such as 1h
drop: null  # adds the probability of a drop by more than this within each horizon: 200 in the target's unit, or 30%
energy: false  # adds the mean and the quantiles of the energy up to each horizon
trusted: false  # allows a checkpoint to name classes from outside solarnets
cache_dir: ${oc.env:SOLARNETS_CACHE,checkpoints/cache}
