# braindecode's ATCNet, with its own classifier.
model:
  backbone: ATCNet
  head: {kind: linear}
