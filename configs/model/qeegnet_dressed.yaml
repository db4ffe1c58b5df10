# A dressed circuit: all maps through one linear layer and tanh to one circuit.
model:
  head: {projection: dense, squash: tanh}
