# An SVM on a 6-qubit fidelity kernel of QEPP, entropy and purity.
model:
  features: density_summary
  classifier: fidelity_svm
  head: {n_qubits: 6, encoding: zz}
