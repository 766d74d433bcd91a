# @package _global_
defaults:
  - override /model: blend
  - override /kernel: rbf
  - override /split: weeks

name: blend
default_horizons: null  # those of the members
window:
  camera: members
  history: 4
  min_history: 1
  min_elevation: 15
simulator:
  instrument: members
  days: 28
  hours: 9
