# @package _global_
defaults:
  - override /camera: infrared

name: infrared
horizons: [3, 4, 5, 6, 7, 8]
model:
  features: [lags, rolling, upwind, upwind_anomaly, circumsolar]
