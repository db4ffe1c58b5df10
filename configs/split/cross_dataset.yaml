# Learn from the datasets of split.train_on, and test on all of data.
split:
  kind: cross_dataset
