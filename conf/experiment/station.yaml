# @package _global_
name: station
default_horizons: [3, 4, 5, 6, 7, 8]
model:
  features: [lags, angles, rolling, variability]
