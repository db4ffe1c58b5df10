# QEEGNet with strongly entangling layers.
model:
  head: {ansatz: strong}
