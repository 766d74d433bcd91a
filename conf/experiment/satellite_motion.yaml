# @package _global_
defaults:
  - override /model: satellite_motion

name: satellite_motion
default_horizons: [15, 30, 60]
window:
  camera: field
  min_history: 2
simulator:
  instrument: satellite
  days: 16
  hours: 9
