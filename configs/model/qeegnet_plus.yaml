# QEEGNet with three linear paths beside it.
# They are for rhythms, evoked responses and patterns over many channels,
# and the training trials decide how much each part is heard.
model:
  head: {kind: quantum}
  paths: {network: 0.4, spectral: 2.8, evoked: 1.6, whiten: true, covariance: 12, learn: true}
