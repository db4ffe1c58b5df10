# Any MOABB dataset, named by data.name, with its own events and its paradigm's band.
data:
  source: moabb
split:
  preset: kfold
