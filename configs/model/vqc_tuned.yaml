# The VQC, tuned on validation trials.
# Adam from two starts, and angles of half the range.
model:
  features: pca_csp
  classifier: vqc
  smote: true
  angle_range: 0.5
  head: {n_qubits: 10, n_layers: 3, ansatz: real_amplitudes, readout: parity}
  vqc: {optimiser: adam, iterations: 120, restarts: 2}
