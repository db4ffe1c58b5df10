# QEEGNet as in its authors' 9-qubit code.
# Their other backbone, and only the first 9 values of each filtered signal.
model:
  backbone: chen_9q
  head: {projection: truncate, n_qubits: 9, n_layers: 4}
