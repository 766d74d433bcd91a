# @package _global_
defaults:
  - override /model: multiview_cnn

name: multiview_cnn
default_horizons: [0]
window:
  camera: images
  all_views: true
simulator:
  instrument: cameras
  cameras: [[0, 0], [1500, 300], [400, -1400]]
