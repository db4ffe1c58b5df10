# The A-Gate's inputs with no circuit, and logistic regression.
model:
  features: agate_inputs
  classifier: logistic
