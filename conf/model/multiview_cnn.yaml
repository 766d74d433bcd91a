# @package _global_
model:
  _target_: solarnets.models.estimation.MultiViewForecaster
  architecture:
    _target_: solarnets.nets.multiview.Architecture
    size: 32  # pixels on a side of the input
    filters: 12  # of the first, dilated layer
    kernel: 3
    dilation: 2
    widths: [16, 32, 48]
    shared: 2  # for max and mean, how many of these come before the fusion
    fused_widths: [48]
    hidden: 96
    dropout: 0.1
    small: true  # pads, normalises batches and averages the last map
    middle: true  # the dense layer also reads the middle of every layer's map, where the Sun is
  fusion: max  # single, average, max or mean
  projection: sun  # centred on the sun; or with north up, the whole dome or the cloud plane
  mask_channel: true
  sun_channel: true
  augment: true  # mirrors the maps, and turns those of the dome or the plane
  view_dropout: 0.1  # the chance that training hides a camera
  channels_last: true
  compile: false
  batch_size: 32
  min_batches: 50  # in an epoch
  learning_rate: 0.005
  weight_decay: 0.05
  patience: null  # epochs without gain after which to stop

trainer:
  max_epochs: 12
