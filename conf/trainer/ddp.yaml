defaults:
  - default
  - _self_

devices: 2  # on each node; with no GPU they are processes on the CPU
