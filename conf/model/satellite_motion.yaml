# @package _global_
model:
  _target_: solarnets.models.satellite.SatelliteMotionForecaster
  motion: lucas_kanade  # lucas_kanade, piv, or winds for those of data.winds
  batch_size: 4
  min_batches: 0  # in an epoch
  learning_rate: 0.03
  patience: null  # epochs without gain after which to stop

trainer:
  max_epochs: 3
  limit_train_batches: 60
