"""The EEGNet backbone: its layers as the paper has them, and two faster ways to the same numbers."""
