"""From trials to folds: what one prediction is about, and which of those train, validate and test."""
