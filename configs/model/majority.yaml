# Always the training part's most frequent class.
model:
  features: none
  classifier: majority
