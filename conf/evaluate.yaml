defaults:
  - command
  - _self_

runs: null  # run folders, or folders of them, to compare
output: null  # checkpoints/evaluations/<time>
overwrite: false
