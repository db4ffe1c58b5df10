# One stratified test share, by trial or by split.by.
split:
  kind: holdout
