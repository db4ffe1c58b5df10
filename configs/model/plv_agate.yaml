# The A-Gate on two qubits per channel; logistic regression on every qubit's <Z>.
model:
  features: agate
  classifier: logistic
