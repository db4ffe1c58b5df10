# xDAWN covariances in tangent space, and logistic regression: for evoked responses.
model:
  features: xdawn
  classifier: logistic
