# @package _global_
defaults:
  - /encoder@camera: sky

window:
  camera: images
simulator:
  instrument: cameras
