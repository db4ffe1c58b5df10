# Band powers, their ratios, coherence and covariance, and a random forest.
model:
  features: qeeg
  classifier: random_forest
