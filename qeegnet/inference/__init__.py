"""Checkpoints, and prediction with them. Imports no Lightning."""
