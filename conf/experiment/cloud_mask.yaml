# @package _global_
defaults:
  - override /model: mask
  - override /mask: network

name: cloud_mask
horizons: null
simulator:
  instrument: masks
