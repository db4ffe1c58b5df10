# The angles of the PLV matrix, and logistic regression.
model:
  features: plv
  classifier: logistic
