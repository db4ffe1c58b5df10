# Common spatial patterns and LDA.
model:
  features: csp
  classifier: lda
