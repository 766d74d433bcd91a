# @package _global_
defaults:
  - /encoder@camera: infrared

window:
  camera: infrared
