"""Backbones that start from published weights: `model.backbone_weights`."""
