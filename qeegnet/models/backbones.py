"""The table of backbones: modules from (batch, chans, times) to feature maps of their `output_shape`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from qeegnet.models.eegnet import EEGNetBackbone

if TYPE_CHECKING:
    from qeegnet.models.settings import ModelSettings

BACKBONES: dict[str, Callable[[int, int, "ModelSettings"], Any]] = {
    "eegnet": lambda n_chans, n_times, settings: EEGNetBackbone(n_chans, n_times, settings.eegnet),
}
