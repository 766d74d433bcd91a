defaults:
  - saved
  - trainer: default
  - _self_

runs: null  # run folders, or folders of them, to compare
model_file: null  # or model=RUN/model.ckpt, to score on data
table: null  # or a table of forecasts
output: null  # checkpoints/evaluations/<time>
trusted: false  # allows a checkpoint to name classes from outside solarnets
sun_check: true
cache_dir: ${oc.env:SOLARNETS_CACHE,checkpoints/cache}
