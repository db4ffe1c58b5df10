# The QEEGNet paper: AdamW at 1e-3, batches of 32, 100 epochs, the lowest validation loss.
recipe:
  epochs: 100
  batch_size: 32
  lr: 1e-3
  select: val_loss
