# The entropy of blocks' covariance eigenvalues, and an RBF SVM.
model:
  features: eigenvalues
  classifier: rbf_svm
