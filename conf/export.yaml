defaults:
  - saved
  - _self_

model_file: null  # model=RUN/model.ckpt, or model=pretrained with the data and the site
output: null  # a folder; by default RUN/export, or export for model=pretrained
overwrite: false
trusted: false  # allows the checkpoint to name classes from outside solarnets
onnx: null  # model.onnx is written if it can be; true makes it an error if not, and false leaves it out
