"""The backbone that networks use: EEGNet's layers, run in the fastest way that gives what they would give."""

from itertools import chain

import torch
from torch import Tensor

from qeegnet.kernels import kernels_serve
from qeegnet.models.alterations import Blueprint, has_hooks
from qeegnet.models.eegnet.layers import EEGNetLayers, EEGNetSettings
from qeegnet.models.eegnet.mixed_first import run_mixed_first


class EEGNetBackbone(EEGNetLayers):
    """EEGNet without its classifier: from (batch, n_chans, n_times) to maps of (batch, n_maps, length).

    As it is built, it takes a shortcut to the same numbers: compiled kernels on a CPU, and reordered layers
    elsewhere. With a hook on a layer, a replaced or changed layer, a parametrisation, or in a subclass, it
    calls its layers one by one, which is several times slower.

    Parameters
    ----------
    n_chans, n_times : int
        Channels and samples of a trial.
    n_filters : int
        Temporal filters, F1 in the paper.
    depth : int
        Spatial filters for each temporal filter, D in the paper.
    kernel_length : int
        Samples of a temporal filter.
    dropout : float
        Share of the values that are dropped after each pooling.

    Attributes
    ----------
    output_shape : tuple of int
        (n_maps, length), which is (n_filters * depth, about n_times / 32).

    Examples
    --------
    >>> backbone = EEGNetBackbone(n_chans=3, n_times=128)
    >>> backbone.spatial_activation = torch.nn.ReLU()
    >>> backbone(torch.zeros(5, 3, 128)).shape
    torch.Size([5, 16, 4])

    References
    ----------
    Lawhern et al. 2018, "EEGNet", https://doi.org/10.1088/1741-2552/aace8c
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_filters: int = 8,
        depth: int = 2,
        kernel_length: int = 64,
        dropout: float = 0.25,
    ) -> None:
        sizes = {"n_filters": n_filters, "depth": depth, "kernel_length": kernel_length, "dropout": dropout}
        super().__init__(n_chans, n_times, EEGNetSettings.parse(sizes))
        self._blueprint = Blueprint(self.children())

    def forward(self, x: Tensor) -> Tensor:
        layers = list(self.children())
        altered = type(self) is not EEGNetBackbone or not self._blueprint.matches(layers) or has_hooks(layers)
        if altered or self.temporal_norm.momentum is None:  # the shortcuts keep no cumulative average
            return super().forward(x)
        if self._kernels_apply(x, layers):
            from qeegnet.models.eegnet.fused.function import run_fused  # imports numba

            return run_fused(self, x)
        return run_mixed_first(self, x)

    def _kernels_apply(self, x: Tensor, layers: list[torch.nn.Module]) -> bool:
        """The kernels train with batch statistics and predict with running ones. All else is left to torch."""
        if not kernels_serve(x, self.spatial.weight) or torch.is_autocast_enabled("cpu") or not len(x):
            return False
        without_gradient = [x] if self.training else chain([x], self.parameters())
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in without_gradient):
            return False
        norms = self.spatial_norm, self.separable_norm
        same_mode = all(layer.training == self.training for layer in layers)
        return same_mode and all(norm.momentum is not None for norm in norms)
