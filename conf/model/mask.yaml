# @package _global_
model:
  _target_: solarnets.models.mask.cloud_mask
  mask: ${mask}
  # The rest is for mask=network.
  backbone: null  # a pretrained DINOv2: a folder, or a name on Hugging Face such as facebook/dinov2-small
  backbone_size: 336  # pixels on the longer side of the pictures that it sees
  crop: 256  # pixels
  batch_size: 6
  min_batches: 50  # in an epoch
  learning_rate: 0.005
  weight_decay: 0.01
  patience: null  # epochs without gain after which to stop

trainer:
  max_epochs: 14
