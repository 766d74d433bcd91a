# @package _global_
model:
  _target_: solarnets.models.kernel.VariationalForecaster
  kernel: ${kernel}
  strategy: multitask  # independent, chain or multitask
  camera: ${camera}
  images: true  # false leaves the camera and its features out
  features: [lags]
  sectors: all  # all, own, paper, or a list of sector numbers for each horizon
  lags: 6
  inducing: 64  # points
  latents: 3  # functions that the horizons share
  intervals: auto  # auto: the model's own variance; residual: validation residuals
  batch_size: 512
  min_batches: 25  # in an epoch; a short record is repeated
  learning_rate: 0.03
  patience: null  # epochs without gain after which to stop

trainer:
  max_epochs: 6
