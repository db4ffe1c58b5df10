# QEEGNet whose classifier also sees the feature maps, past the circuit.
model:
  head: {residual: true}
