# EEGNet-8,2: the same backbone with no circuit.
model:
  head: {kind: linear}
