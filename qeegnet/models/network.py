"""A network is a backbone plus a head."""

from typing import Any

from torch import Tensor, nn

from qeegnet.models.backbones import BACKBONES
from qeegnet.models.eegnet import EEGNetSettings
from qeegnet.models.heads import HEADS
from qeegnet.models.settings import ModelSettings


class Network(nn.Module):
    """(batch, n_chans, n_times) -> logits of shape (batch, n_outputs)"""

    def __init__(self, n_chans: int, n_times: int, n_outputs: int, settings: ModelSettings) -> None:
        super().__init__()
        self.settings, self.input_shape = settings, (n_chans, n_times)
        self.backbone = BACKBONES[settings.backbone](n_chans, n_times, settings)
        n_maps, length = self.backbone.output_shape
        self.head = HEADS[settings.head.kind](n_maps, length, n_outputs, settings.head)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self._maps(x))

    def embed(self, x: Tensor) -> Tensor:
        """What the classifier sees, (batch, features)."""
        return self.head.embed(self._maps(x))

    def constrain(self) -> None:
        """Apply the classifier's max-norm constraint, if it has one. Call it after each optimiser step."""
        self.head.constrain()

    @property
    def evaluation_batch(self) -> int:
        """As many trials as fill a few megabytes."""
        values = max(self.input_shape[0] * self.input_shape[1], self.head.values_per_trial // 16)
        return max(1, min(512, 2**21 // values))

    def _maps(self, x: Tensor) -> Tensor:
        if x.shape[1:] != self.input_shape:
            raise ValueError(f"Expected (batch, chans, times) ending in {self.input_shape}, not {tuple(x.shape)}.")
        return self.backbone(x)


class EEGNet(Network):
    """EEGNet-8,2 (Lawhern et al. 2018). Options: `n_filters`, `depth`, `kernel_length`, `dropout`."""

    def __init__(self, n_chans: int, n_times: int, n_outputs: int, **options: Any) -> None:
        settings = ModelSettings.parse({"preset": "eegnet", "eegnet": options, "head": {"kind": "linear"}})
        super().__init__(n_chans, n_times, n_outputs, settings)


class QEEGNet(Network):
    """EEGNet's backbone, each feature map through one shared circuit, and a linear classifier.

    Options: those of `EEGNet`, and every setting under `model.head`, such as `n_qubits`,
    `n_layers`, `projection` and `backend`.
    """

    def __init__(self, n_chans: int, n_times: int, n_outputs: int, **options: Any) -> None:
        backbone = {name: options.pop(name) for name in EEGNetSettings.model_fields if name in options}
        super().__init__(n_chans, n_times, n_outputs, ModelSettings.parse({"eegnet": backbone, "head": options}))
