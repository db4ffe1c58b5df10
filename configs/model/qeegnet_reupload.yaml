# QEEGNet that encodes its inputs again before each of 3 layers.
model:
  head: {reupload: true, n_layers: 3}
