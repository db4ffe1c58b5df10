# A simulated oddball task: one flash in six evokes a P300. Needs no download.
data:
  source: simulated_p300
  simulation: {n_trials: 240}
  events: [nontarget, target]
  tmin: 0
  tmax: 0.8
  band: [1, 30]
  resample: 125
