# QEEGNet's accuracy with few shots, and with noise.
# The noise is of the gates and of the readout.
title: Accuracy against shots and noise
about: >-
  Each fold is trained once, on the exact simulator. That same model is then scored with each number of shots, and
  under each kind of noise.
settings: [recipe=paper, model.head.ideal_training=true]
metric: accuracy
parts:
  shots:
    title: Shots per circuit
    data: [data=bcic2b, split=cross_session, "split.test_sessions=[3test,4test]"]
    models:
      exact: []
      shots: {vary: {model.head.shots: [1024, 64, 16, 4, 1]}}
  noise:
    title: Noise on each wire of each gate, and at the readout
    data: [data=bcic2b, split=cross_session, "split.test_sessions=[3test,4test]"]
    models:
      exact: []
      depolarising: {vary: {model.head.depolarising: [0.01, 0.05]}}
      damping: {vary: {model.head.damping: [0.01, 0.05]}}
      readout: {vary: {model.head.readout_error: [0.05, 0.2]}}
