# Covariances in Riemannian tangent space, and logistic regression.
model:
  features: tangent
  classifier: logistic
