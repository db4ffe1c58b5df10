# Stratified k-fold, by trial or by split.by.
split:
  kind: kfold
