# @package _global_
defaults:
  - override /model: nowcaster

name: nowcaster
default_horizons: [1, 3, 5, 8, 15, 30, 60]
window:
  camera: all
  history: 180
conformal:
  enabled: true
simulator:
  hours: 2.5
