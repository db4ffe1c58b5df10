"""From one fold to its checkpoints: a network's stages, a pipeline's fit, and transfer."""
