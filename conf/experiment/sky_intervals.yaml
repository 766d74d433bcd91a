# @package _global_
defaults:
  - override /camera: sky
  - override /model: clusters

name: sky_intervals
default_horizons: [1, 2, 5, 10]
window:
  require_camera: false
