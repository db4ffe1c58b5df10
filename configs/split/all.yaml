# One model on all the data, for deployment. No test set.
split:
  kind: all
