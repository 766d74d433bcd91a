checkpoint:  # beside the run's own model.ckpt
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: validation/loss
  save_top_k: 1
