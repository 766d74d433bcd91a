# @package _global_
defaults:
  - override /model: mask
  - override /mask: network

name: cloud_mask
default_horizons: null
simulator:
  instrument: masks
