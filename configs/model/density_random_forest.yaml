# The same ten entries, and a random forest.
model:
  features: density
  classifier: random_forest
  top_features: 10
