# braindecode's TCFormer, with its own classifier.
model:
  backbone: TCFormer
  head: {kind: linear}
