"""EEGNet's layers, one after the other, as in Lawhern et al. 2018 (https://doi.org/10.1088/1741-2552/aace8c)."""

from typing import Annotated

from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from qeegnet.errors import InputError
from qeegnet.schema import Role, Settings

POOLS = (4, 8)


class EEGNetSettings(Settings):
    n_filters: Annotated[int, Role.HEADLINE] = Field(
        8, ge=1, le=512, title="filters over time", description="temporal filters, F1"
    )
    depth: Annotated[int, Role.HEADLINE] = Field(
        2,
        ge=1,
        le=64,
        title="filters over channels, for each of those",
        description="spatial filters per temporal filter, D",
    )
    kernel_length: Annotated[int, Role.HEADLINE] = Field(
        64, ge=1, le=4096, title="samples of a filter over time", description="samples of a temporal filter"
    )
    dropout: Annotated[float, Role.HEADLINE] = Field(
        0.25, ge=0, lt=1, description="share of values dropped after each pooling"
    )


class MaxNormConv2d(nn.Conv2d):
    """A convolution whose filters are each held to a norm of at most 1."""

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.renorm(2, 0, 1)
        return F.conv2d(x, weight, self.bias, self.stride, self.padding, self.dilation, self.groups)


def _batch_norm(n_maps: int) -> nn.BatchNorm2d:
    return nn.BatchNorm2d(n_maps, momentum=0.01, eps=1e-3)  # Keras's defaults, which the paper used


class EEGNetLayers(nn.Module):
    """(batch, chans, times) -> feature maps of shape (batch, n_filters * depth, about times / 32)"""

    def __init__(self, n_chans: int, n_times: int, settings: EEGNetSettings) -> None:
        super().__init__()
        n_filters, length = settings.n_filters, settings.kernel_length
        n_maps = n_filters * settings.depth
        # An even kernel, padded by half its length, lengthens the signal by one sample.
        extra = 1 - length % 2
        self.output_shape = (n_maps, ((n_times + extra) // POOLS[0] + 1) // POOLS[1])
        if self.output_shape[1] < 1:
            raise InputError(
                f"Trials of {n_times} samples are too short for EEGNet, which needs "
                f"{POOLS[0] * (POOLS[1] - 1) - extra}. Lengthen them (data.tmin, data.tmax, data.window) "
                "or raise data.resample."
            )

        self.temporal = nn.Conv2d(1, n_filters, (1, length), padding=(0, length // 2), bias=False)
        self.temporal_norm = _batch_norm(n_filters)

        self.spatial = MaxNormConv2d(n_filters, n_maps, (n_chans, 1), groups=n_filters, bias=False)
        self.spatial_norm = _batch_norm(n_maps)
        self.spatial_activation: nn.Module = nn.ELU()
        self.spatial_pool: nn.Module = nn.AvgPool2d((1, POOLS[0]))
        self.spatial_dropout = nn.Dropout(settings.dropout)

        self.depthwise = nn.Conv2d(n_maps, n_maps, (1, 16), padding=(0, 8), groups=n_maps, bias=False)
        self.pointwise = nn.Conv2d(n_maps, n_maps, 1, bias=False)
        self.separable_norm = _batch_norm(n_maps)
        self.separable_activation: nn.Module = nn.ELU()
        self.separable_pool: nn.Module = nn.AvgPool2d((1, POOLS[1]))
        self.separable_dropout = nn.Dropout(settings.dropout)

        nn.init.xavier_uniform_(self.spatial.weight)

    def forward(self, x: Tensor) -> Tensor:
        filtered = self.temporal_norm(self.temporal(x[:, None]))  # (batch, n_filters, chans, times)
        return self.after_spatial(self.spatial(filtered))

    def after_spatial(self, maps: Tensor) -> Tensor:
        """All that follows the spatial filters, from their output `maps` of shape (batch, maps, 1, times)."""
        maps = self.spatial_activation(self.spatial_norm(maps))
        maps = self.spatial_dropout(self.spatial_pool(maps))
        maps = self.pointwise(self.depthwise(maps))
        maps = self.separable_activation(self.separable_norm(maps))
        maps = self.separable_dropout(self.separable_pool(maps))
        return maps[:, :, 0]

    def spatial_filters(self) -> Tensor:
        """(maps, chans), each row held to a norm of at most 1."""
        return self.spatial.weight.flatten(1).renorm(2, 0, 1)
