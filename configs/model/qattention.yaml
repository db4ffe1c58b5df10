# Attention from three circuits.
# They make the queries, keys and values of EEGNet's features.
model:
  backbone: qattention
  head: {kind: linear}
