# An LSTM whose four gates are circuits.
# It reads EEGNet's features in their order.
model:
  backbone: qlstm
  head: {kind: linear}
