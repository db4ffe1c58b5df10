# An RBF SVM on the VQC's features.
model:
  features: pca_csp
  classifier: rbf_svm
  smote: true
