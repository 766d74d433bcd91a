# @package _global_
model:
  _target_: solarnets.models.cloud_types.type_network
  ceilometer: true  # false leaves its features out
  relative: true  # adds four features that exposure does not change
  backbone: null  # a pretrained DINOv2: a folder, or a name on Hugging Face such as facebook/dinov2-small
  backbone_size: 168  # pixels on the longer side of the pictures that it sees
  # The rest is for the CNN that is trained where there is no backbone.
  widths: [16, 32, 48, 64]
  batch_size: 32
  min_batches: 20  # in an epoch
  learning_rate: 0.005
  weight_decay: 0.05
  patience: null  # epochs without gain after which to stop

trainer:
  max_epochs: 15
