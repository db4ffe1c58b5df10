# QEEGNet's circuit, learning rate and dropout, in 30 trials.
settings: [model=qeegnet]
trials: 30
space:
  recipe.lr: {low: 3e-4, high: 2e-2, log: true}
  model.eegnet.dropout: {low: 0, high: 0.5, step: 0.125}
  model.head.n_qubits: {low: 2, high: 8}
  model.head.n_layers: {low: 1, high: 4}
  model.head.encoding: [angle, ladder, z, amplitude]
