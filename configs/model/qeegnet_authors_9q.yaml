# The authors' 9-qubit code: their other backbone, and only the first 9 values of each map.
model:
  backbone: authors_9q
  head: {projection: truncate, n_qubits: 9, n_layers: 4}
