defaults:
  - command
  - _self_
  - data: simulated
  - site: from_data
  - weather: files
  - split: days
  - trainer: default
  - model: gp
  - kernel: linear
  - camera: none
  - mask: hyta
  - logger: none
  - callbacks: null
  - optimizer: null
  - scheduler: null
  - experiment: infrared
  - sweep: null
  - launcher: null

hydra:
  sweep:
    dir: ${solarnets.first:${run_dir},checkpoints/sweeps/${now:%Y-%m-%d_%H-%M-%S}}
  callbacks:
    sweep_folder:
      _target_: solarnets.cli.sweep.SweepFolder

name: ???  # the experiment's
horizons: ${default_horizons}  # minutes ahead, or such as 30s or 6h
until: null  # in their place, every step of the table up to so far ahead, such as 36h
default_horizons: null  # the experiment's; unlike horizons that you give, they move to suit the table's step
clear_sky: ineichen  # ineichen, simplified_solis or esra; data.columns.clear_sky goes before it
quality: possible  # the BSRN limits: possible, rare or null; plant leaves a PV plant's faults out
sun_check: true  # whether data that disagrees with the Sun is refused
extra: {}  # further sources for the nowcaster, as +data@extra.NAME=field extra.NAME.path=...
init: null  # the model.ckpt to start from; for the nowcaster also pretrained, auto or a weights.pt
trusted: false  # allows that checkpoint to name classes which neither solarnets nor this run's model does
calibrate_quantiles: true  # false keeps the model's own quantiles, such as a GP's Gaussian

conformal:  # corrects the quantiles by how the past forecasts turned out
  enabled: false
  memory: 120  # hours in which a verified forecast fades; times the root of the minutes between forecasts
  prior: 2  # hours of forecasts that the model's own calibration is worth, at 60 or more an hour

window:
  camera: null  # forecasts are issued at this camera's frames, or else at the table's rows
  history: 40  # rows that a model is given
  min_history: 6  # rows that must have passed since a gap
  max_gap: 3  # a longer step, in usual steps, is a gap
  tolerance: null  # seconds within which a frame is paired with a row; by default the table's step
  min_elevation: 10  # degrees that the Sun must exceed for a row to be scored
  require_camera: true  # false lets data without that camera pass
  all_views: false  # whether every all-sky camera is read, or the first
  frames: 0  # how many of each source's last frames a batch holds as a clip
  stride: 1  # the source's usual steps from one frame of a clip to the next

simulator:  # the defaults of data=simulated, which suit the experiment
  instrument: infrared
  days: 12
  hours: 1.5
  cameras: [[0, 0]]

callbacks: {}  # Lightning's, by any names, each with its _target_
optimizer:  # by default AdamW; it gets the model's learning_rate and weight_decay unless it states its own
  _target_: null
scheduler:  # by default a cosine over the steps
  _target_: null
  interval: epoch  # or step
augment: []  # Kornia operators for the training frames, each with its _target_

drop: null  # adds the probability of a drop by more than this within each horizon: 200 in the target's unit, or 30%
energy: false  # adds the mean and the quantiles of the energy up to each horizon

baselines: true  # whether to fit and score the model's baselines too
workers: 0  # processes that read frames for a network
repeats: 1  # of a cross-validation on pictures, each with its own seed
seed: 0
run_dir: null  # checkpoints/<experiment>/<time>
overwrite: false
cache_dir: ${oc.env:SOLARNETS_CACHE,checkpoints/cache}
