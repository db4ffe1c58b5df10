"""EEGNet with its channels mixed first, in plain torch.

The paper filters every channel in time, normalises, and then mixes the channels. Given the batch statistics all
three steps are linear, so they commute: mixing first leaves `depth` rows per filter to convolve, in place of
`n_chans`. The result is the same, in training too.
"""

from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from qeegnet.models.eegnet.layers import EEGNetLayers
from qeegnet.precision import without_autocast

_PIECE = 512  # outputs for each Gram matrix, whose cost grows with their square


def run_mixed_first(layers: EEGNetLayers, x: Tensor) -> Tensor:
    spatial, temporal = layers.spatial_filters(), layers.temporal.weight
    n_maps, n_filters = len(spatial), len(temporal)
    scale, shift = _temporal_affine(layers, x)
    kernels = (temporal * scale.view(-1, 1, 1, 1)).expand(-1, n_maps // n_filters, -1, -1).reshape(n_maps, 1, 1, -1)
    biases = (shift[:, None] * spatial.sum(1).view(n_filters, -1)).flatten()
    mixed = torch.bmm(spatial.expand(x.shape[0], -1, -1), x)[:, :, None]
    return layers.after_spatial(F.conv2d(mixed, kernels, biases, padding=layers.temporal.padding, groups=n_maps))


def _temporal_affine(layers: EEGNetLayers, x: Tensor) -> tuple[Tensor, Tensor]:
    """The first batch norm as a scale and a shift per filter."""
    norm = layers.temporal_norm
    assert norm.running_mean is not None and norm.running_var is not None
    mean, variance = norm.running_mean, norm.running_var
    if norm.training:
        with without_autocast(x):
            kernels = layers.temporal.weight.flatten(1)
            mean, variance, count = filtered_moments(x.flatten(0, 1).to(kernels.dtype), kernels)
        update_running_moments(norm, mean.detach(), variance.detach(), count)
    scale = norm.weight * torch.rsqrt(variance + norm.eps)
    return scale, norm.bias - scale * mean


def filtered_moments(rows: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor, int]:
    """Mean, variance and count of all `rows` under each of `kernels`, without filtering them.

    For a kernel w they are w . m and w' C w, where m and C are the mean and the covariance of the windows that it
    meets. The mean row is taken apart from the others' deviations, so that an offset cancels nothing.
    """
    length = kernels.shape[1]
    padded = F.pad(rows, (length // 2, length // 2))
    centre = padded.mean(0)
    of_centre = centre.unfold(0, length, 1) @ kernels.T  # the filtered mean row
    variance, mean = torch.var_mean(of_centre, 0, correction=0)

    deviations, n_out = padded - centre, len(of_centre)
    pieces = [deviations[:, start : start + _PIECE + length - 1] for start in range(0, n_out, _PIECE)]
    products = reduce(torch.add, [_lagged_products(piece, length) for piece in pieces])
    count = len(rows) * n_out
    return mean, variance.add((kernels @ products * kernels).sum(1).relu(), alpha=1 / count), count


def _lagged_products(rows: Tensor, length: int) -> Tensor:
    """The sum of x[t + i] x[t + j] over the rows and all windows, which runs along the Gram matrix's diagonals."""
    size, gram = rows.shape[1], rows.T @ rows
    return gram.as_strided((length, length, size - length + 1), (size, 1, size + 1)).sum(2)


def update_running_moments(norm: nn.BatchNorm2d, mean: Tensor, variance: Tensor, count: int) -> None:
    """What a batch norm does to its running statistics when it sees a batch."""
    assert norm.running_mean is not None and norm.running_var is not None
    assert norm.num_batches_tracked is not None and norm.momentum is not None
    norm.running_mean.lerp_(mean, norm.momentum)
    norm.running_var.lerp_(variance * (count / (count - 1)), norm.momentum)
    norm.num_batches_tracked.add_(1)
