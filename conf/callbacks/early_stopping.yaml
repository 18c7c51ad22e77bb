# Stop when the bound has not risen for a while.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: lower_bound
  mode: max
  patience: 20
