# A quanvolutional network.
# One circuit reads short patches of each filtered signal.
model:
  backbone: quanvnet
  head: {kind: linear}
