defaults:
  - command
  - _self_

output: simulated  # a new or empty folder
days: 12
hours: 1.5  # recorded each day, around noon
seed: 0
