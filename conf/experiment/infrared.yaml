# @package _global_
defaults:
  - override /camera: infrared
  - override /model: rvm

name: infrared
default_horizons: [3, 4, 5, 6, 7, 8]
model:
  strategy: independent
  features: [rolling, upwind_anomaly]
  sectors: own
