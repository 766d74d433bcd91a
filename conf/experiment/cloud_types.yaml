# @package _global_
defaults:
  - override /model: type_forest
  - override /split: tenfold

name: cloud_types
default_horizons: null
repeats: 2
simulator:
  instrument: types
  days: 20
  hours: 4
