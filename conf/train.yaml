defaults:
  - command
  - _self_
  - data: simulated
  - site: from_data
  - split: days
  - model: gp
  - kernel: linear
  - camera: none
  - trainer: default
  - experiment: infrared

name: ???  # the experiment's
horizons: ???  # minutes ahead
clear_sky: ineichen  # ineichen, simplified_solis or esra; data.columns.clear_sky goes before it
quality: possible  # the BSRN limits: possible, rare or null

window:
  camera: null  # forecasts are issued at this camera's frames, or else at the table's rows
  history: 40  # rows that a model is given
  min_history: 6  # rows that must have passed since a gap
  max_gap: 3  # a longer step, in usual steps, is a gap

batch_size: 1024
seed: 0
run_dir: null  # checkpoints/<experiment>/<time>
overwrite: false
cache_dir: ${oc.env:SOLARNETS_CACHE,checkpoints/cache}
