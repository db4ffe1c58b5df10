# QEEGNet that takes each feature map to the 16 amplitudes of 4 qubits.
model:
  head: {encoding: amplitude}
