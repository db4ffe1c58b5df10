"""The path for responses that are locked to the cue, such as the P300."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from qeegnet.models.paths.linear_path import Examples, LinearPath, whitener_of
from qeegnet.models.shape import Shape

_RATE = 32  # in Hz, to which the trials are averaged down
_CALM = 0.3  # added to a channel's power before dividing by it, so that a quiet trial is not blown up
_FLOOR = 0.1  # of the mean variance


class EvokedPath(LinearPath):
    """Its features are the waveform itself, with a group for each moment. A loud channel is turned down.

    If it `whitens`, the noise that channels share no longer hides what differs between them.
    """

    threshold = 1.3

    whitener: Tensor

    def __init__(self, shape: Shape, whitens: bool = False) -> None:
        assert shape.sfreq is not None
        pool = min(max(1, round(shape.sfreq / _RATE)), shape.n_times)
        super().__init__(shape.n_chans, shape.n_times // pool, shape.n_chans, shape.n_outputs)
        self.pool, self.whitens, self.ridge = pool, whitens, 0.03 if whitens else 0.01
        self.seconds = (np.arange(shape.n_times // pool) * pool + (pool - 1) / 2) / shape.sfreq  # of each group
        self.register_buffer("whitener", torch.eye(shape.n_chans), persistent=whitens)

    def adapt(self, examples: Examples) -> None:
        super().adapt(examples)
        if self.whitens:
            waves = (self._waves(trials.to(self.gain)) for trials, _ in examples)
            total = torch.stack([(wave @ wave.mT).sum(0).cpu().double() for wave in waves]).sum(0)
            mean = total / (len(self.seconds) * sum(len(targets) for _, targets in examples))
            self.whitener.copy_(whitener_of(mean, _FLOOR, len(mean)))

    def features(self, x: Tensor) -> Tensor:
        return (self.whitener @ self._waves(x)).mT

    def _waves(self, x: Tensor) -> Tensor:
        x = self.standardised(x)
        return F.avg_pool1d(x, self.pool) * (x.square().mean(2, keepdim=True) + _CALM).rsqrt()
