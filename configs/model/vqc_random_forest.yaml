# A random forest on the VQC's features.
model:
  features: pca_csp
  classifier: random_forest
  smote: true
