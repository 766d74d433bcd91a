defaults:
  - command
  - _self_

output: simulated  # a new or empty folder
instrument: infrared  # infrared, cameras, masks, types, satellite, members or network
cameras: [[0, 0]]  # metres east and north of each all-sky camera and its pyranometer
days: 12
hours: 1.5  # recorded each day, around noon
seed: 0
