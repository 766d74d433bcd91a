# @package _global_
defaults:
  - multiview_cnn
  - _self_

model:
  architecture:
    size: 500
    filters: 128
    kernel: 15
    dilation: 4
    widths: [32, 64, 128, 256, 512]
    shared: 3
    fused_widths: [128, 256, 512]
    hidden: 512
    dropout: 0.75
    small: false
    middle: false
  projection: plane
  batch_size: 4
  learning_rate: 0.0001

trainer:
  max_epochs: 50
