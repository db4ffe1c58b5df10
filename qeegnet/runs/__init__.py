"""One run: its settings, its folds and seeds, and its folder."""
