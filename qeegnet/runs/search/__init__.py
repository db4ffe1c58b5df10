"""A search over settings with Optuna, which a sweep runs once and `tune` runs inside each fold."""
