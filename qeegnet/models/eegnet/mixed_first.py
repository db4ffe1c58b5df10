"""EEGNet with its channels mixed first, in plain torch.

The paper filters every channel in time, normalises, and then mixes the channels. Given the batch statistics all
three steps are linear, so they commute: mixing first leaves `depth` rows per filter to convolve, in place of
`n_chans`. The result is the same, in training too.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from qeegnet.models.eegnet.layers import EEGNetLayers
from qeegnet.precision import without_autocast


def run_mixed_first(layers: EEGNetLayers, x: Tensor) -> Tensor:
    spatial = layers.spatial_filters()
    depth = len(spatial) // len(layers.temporal.weight)
    scale, shift = (value.repeat_interleave(depth) for value in _temporal_affine(layers, x))
    kernels = layers.temporal.weight.repeat_interleave(depth, 0)
    mixed = (spatial * scale[:, None] @ x)[:, :, None]
    maps = F.conv2d(mixed, kernels, shift * spatial.sum(1), padding=layers.temporal.padding, groups=len(spatial))
    return layers.after_spatial(maps)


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

    The variance is that of the filtered mean row, plus the power of the filtered deviations from
    that row; this way an offset cancels nothing. The power of a full convolution follows from the
    spectra (Parseval), less that of the outputs which the padding cuts off at either end.
    """
    length = kernels.shape[1]
    padding, cut = length // 2, (length - 1) // 2
    centre = rows.mean(0, keepdim=True)
    filtered = F.conv1d(centre[None], kernels[:, None], padding=padding)[0]
    rows = rows - centre

    size = 1 << (rows.shape[1] + length).bit_length()
    spectrum = _power_spectrum(kernels, size) * _power_spectrum(rows, size).sum(0)
    power = (2 * spectrum.sum(1) - spectrum[:, 0] - spectrum[:, -1]) / size
    if cut:
        # Mirrored, the end of the signal is a beginning too.
        for edge, taps in ((rows[:, :cut], kernels), (rows[:, -cut:].flip(1), kernels.flip(1))):
            windows = F.pad(taps[:, -cut:], (0, cut - 1)).unfold(1, cut, 1)[..., : edge.shape[1]]
            power = power - (windows @ (edge.T @ edge) * windows).sum((1, 2))
    count = len(rows) * filtered.shape[1]
    return filtered.mean(1), filtered.var(1, correction=0) + power.clamp(min=0) / count, count


def _power_spectrum(rows: Tensor, size: int) -> Tensor:
    real, imaginary = torch.view_as_real(torch.fft.rfft(rows, size)).unbind(-1)
    return real * real + imaginary * imaginary


def update_running_moments(norm: nn.BatchNorm2d, mean: Tensor, variance: Tensor, count: int) -> None:
    """What a batch norm does to its running statistics when it sees a batch."""
    assert norm.running_mean is not None and norm.running_var is not None
    assert norm.num_batches_tracked is not None and norm.momentum is not None
    norm.running_mean.lerp_(mean, norm.momentum)
    norm.running_var.lerp_(variance * (count / (count - 1)), norm.momentum)
    norm.num_batches_tracked.add_(1)
