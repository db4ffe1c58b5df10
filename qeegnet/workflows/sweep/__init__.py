"""`qeegnet sweep`: a search over settings with Optuna, judged on validation trials alone."""
