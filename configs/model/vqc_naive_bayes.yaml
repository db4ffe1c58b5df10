# Naive Bayes on the VQC's features.
model:
  features: pca_csp
  classifier: naive_bayes
  smote: true
