# The ten best entries of a density matrix per band, and a linear SVM.
model:
  features: density
  classifier: linear_svm
  top_features: 10
