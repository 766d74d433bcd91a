# @package _global_
model:
  _target_: solarnets.models.cloud_types.TypeNetwork
  ceilometer: true  # false leaves its features out
  relative: true  # adds four features that exposure does not change
  widths: [16, 32, 48, 64]
  batch_size: 32
  min_batches: 20  # in an epoch
  learning_rate: 0.005
  weight_decay: 0.05
  patience: null  # epochs without gain after which to stop

trainer:
  max_epochs: 15
