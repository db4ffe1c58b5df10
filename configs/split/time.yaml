# Each subject's last trials are tested.
split:
  kind: holdout
  by: time
