"""Fitting a model on a fold, with Lightning."""
