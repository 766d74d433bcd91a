defaults:
  - command
  - _self_

model_file: null  # model=RUN/model.ckpt
output: null  # a folder; by default RUN/export
overwrite: false
trusted: false  # allows the checkpoint to name classes from outside solarnets
