# Leave one subject out.
split:
  kind: loso
  val_fraction: 0.1
