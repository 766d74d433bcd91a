# @package _global_
camera: null
