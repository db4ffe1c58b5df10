# An SVM on the density matrices' Hilbert-Schmidt kernel.
model:
  features: hilbert_schmidt
  classifier: linear_svm
