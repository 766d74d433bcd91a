early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: validation/loss
  patience: 3
  check_on_train_epoch_end: false
