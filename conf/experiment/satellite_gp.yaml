# @package _global_
defaults:
  - override /model: satellite_gp

name: satellite_gp
default_horizons: [30, 60, 120, 240]
window:
  camera: field
  min_history: 2
simulator:
  instrument: satellite
  days: 16
  hours: 9
