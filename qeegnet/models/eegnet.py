"""The EEGNet backbone (Lawhern et al. 2018), with its channels mixed first."""

from itertools import chain

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from qeegnet.errors import InputError
from qeegnet.kernels import kernels_serve
from qeegnet.precision import without_autocast
from qeegnet.schema import Settings

POOLS = (4, 8)


class EEGNetSettings(Settings):
    n_filters: int = Field(8, ge=1, le=512, description="temporal filters, F1")
    depth: int = Field(2, ge=1, le=64, description="spatial filters per temporal filter, D")
    kernel_length: int = Field(64, ge=1, le=4096, description="samples of a temporal filter")
    dropout: float = Field(0.25, ge=0, lt=1, description="share of values dropped after each pooling")


class EEGNetBackbone(nn.Module):
    """(batch, chans, times) -> feature maps of shape (batch, n_filters * depth, about times / 32).

    The paper filters every channel in time, normalises, and then mixes the channels. Given the
    batch statistics all three steps are linear, so they commute: mixing first leaves `depth` rows
    per filter to convolve, in place of `n_chans`. The result is the same, in training too.
    """

    def __init__(self, n_chans: int, n_times: int, settings: EEGNetSettings) -> None:
        super().__init__()
        n_filters, length = settings.n_filters, settings.kernel_length
        n_maps = n_filters * settings.depth
        # An even kernel, padded by half its length, lengthens the signal by one sample.
        extra = 1 - length % 2
        self.n_chans, self.dropout = n_chans, settings.dropout
        self.output_shape = (n_maps, ((n_times + extra) // POOLS[0] + 1) // POOLS[1])
        if self.output_shape[1] < 1:
            raise InputError(
                f"Trials of {n_times} samples are too short for EEGNet, which needs "
                f"{POOLS[0] * (POOLS[1] - 1) - extra}. Lengthen them (data.tmin, data.tmax, data.window) "
                "or raise data.resample."
            )

        def norm(size: int) -> nn.BatchNorm2d:
            return nn.BatchNorm2d(size, momentum=0.01, eps=1e-3)

        self.temporal = nn.Conv2d(1, n_filters, (1, length), padding=(0, length // 2), bias=False)
        self.temporal_norm = norm(n_filters)
        self.spatial = nn.Conv2d(n_filters, n_maps, (n_chans, 1), groups=n_filters, bias=False)
        self.spatial_norm = norm(n_maps)
        self.depthwise = nn.Conv2d(n_maps, n_maps, (1, 16), padding=(0, 8), groups=n_maps, bias=False)
        self.pointwise = nn.Conv2d(n_maps, n_maps, 1, bias=False)
        self.separable_norm = norm(n_maps)
        nn.init.xavier_uniform_(self.spatial.weight)

    def spatial_filters(self) -> Tensor:
        """(maps, chans), each row held to a norm of at most 1."""
        return self.spatial.weight.flatten(1).renorm(2, 0, 1)

    def forward(self, x: Tensor) -> Tensor:
        if self._fusable(x):
            from qeegnet.models.fused.function import run_fused

            return run_fused(self, x)
        spatial = self.spatial_filters()
        depth = len(spatial) // len(self.temporal.weight)
        scale, shift = (value.repeat_interleave(depth) for value in self._temporal_affine(x))
        kernels = self.temporal.weight.repeat_interleave(depth, 0)
        mixed = (spatial * scale[:, None] @ x)[:, :, None]
        maps = F.conv2d(mixed, kernels, shift * spatial.sum(1), padding=self.temporal.padding, groups=len(spatial))
        maps = self._pool(self.spatial_norm(maps), POOLS[0])
        maps = self._pool(self.separable_norm(self.pointwise(self.depthwise(maps))), POOLS[1])
        return maps[:, :, 0]

    def _fusable(self, x: Tensor) -> bool:
        """The kernels train with batch statistics and predict with running ones. All else is left to torch."""
        norms = self.temporal_norm, self.spatial_norm, self.separable_norm
        if not kernels_serve(x, self.spatial.weight) or torch.is_autocast_enabled("cpu") or not len(x):
            return False
        unsupported = [x] if self.training else chain([x], self.parameters())
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in unsupported):
            return False
        return all(norm.training == self.training and norm.momentum is not None for norm in norms)

    def _pool(self, maps: Tensor, size: int) -> Tensor:
        return F.dropout(F.avg_pool2d(F.elu(maps), (1, size)), self.dropout, self.training)

    def _temporal_affine(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The first batch norm as a scale and a shift per filter."""
        norm = self.temporal_norm
        assert norm.running_mean is not None and norm.running_var is not None
        mean, variance = norm.running_mean, norm.running_var
        if norm.training:
            with without_autocast(x):
                kernels = self.temporal.weight.flatten(1)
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
