# @package _global_
model:
  _target_: solarnets.models.any_site.FleetModel
  width: 128
  batch_size: 1024
  learning_rate: 0.003
  weight_decay: 0.05

trainer:
  max_epochs: 5
