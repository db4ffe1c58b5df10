# EEGNet, each feature map through a circuit of 4 qubits and 2 layers, and a linear classifier.
model:
  head: {kind: quantum}
