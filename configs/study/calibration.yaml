# How many trials of a new user a model needs.
# Accuracy against their number, after pre-training on the other subjects.
title: Accuracy against calibration trials
about: >-
  A model is pre-trained on the other subjects, and fine-tuned on the earliest trials of the new one.
  Beside it is a model that learns from those trials alone.
settings: [data.align=euclidean, split=cross_session]
metric: accuracy
parts:
  calibration:
    title: Calibration trials
    data: [data=bcic2b, "split.test_sessions=[3test,4test]"]
    models:
      pretrained: {settings: [transfer.pretrain=true], vary: {transfer.trials: [0, 20, 40, 80]}}
      alone: {vary: {transfer.trials: [20, 40, 80]}}
