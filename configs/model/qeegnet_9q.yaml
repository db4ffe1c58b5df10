# QEEGNet with the 9 qubits and 4 layers that the paper uses on BCIC-2a.
model:
  head: {n_qubits: 9, n_layers: 4}
