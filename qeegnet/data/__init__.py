"""From recordings to trials and folds. Knows nothing of torch."""
