"""The default fit on a CPU: whole epochs on arrays, with no autograd. Its twin is `EEGModule`'s ordinary step."""
