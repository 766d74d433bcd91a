# @package _global_
defaults:
  - override /camera: infrared
  - override /model: rvm

name: infrared
default_horizons: [3, 4, 5, 6, 7, 8]
simulator:  # many short days, since each has one kind of sky
  days: 24
  hours: 1
model:
  strategy: independent
  features: [rolling, upwind_anomaly]
  sectors: own
