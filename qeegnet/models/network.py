"""A network is a backbone plus a head."""

from typing import Any

from torch import Tensor, nn

from qeegnet.models.backbones import build_backbone
from qeegnet.models.eegnet import EEGNetBackbone, EEGNetSettings
from qeegnet.models.heads import HEADS, Head
from qeegnet.models.settings import ModelSettings
from qeegnet.models.shape import Shape
from qeegnet.quantum import QuantumLayer


class Network(nn.Module):
    """(batch, n_chans, n_times) -> logits of shape (batch, n_outputs)"""

    def __init__(self, shape: Shape, settings: ModelSettings) -> None:
        super().__init__()
        self.settings, self.input_shape = settings, (shape.n_chans, shape.n_times)
        self.backbone = build_backbone(shape, settings)
        n_maps, length = self.backbone.output_shape
        self.headless = getattr(self.backbone, "classifies", False)
        self.head = (
            Head() if self.headless else HEADS[settings.head.kind](n_maps, length, shape.n_outputs, settings.head)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.backbone.model(self._checked(x)) if self.headless else self.head(self.backbone(self._checked(x)))

    def embed(self, x: Tensor) -> Tensor:
        """What the classifier sees, (batch, features)."""
        return self.head.embed(self.backbone(self._checked(x)))

    def constrain(self) -> None:
        """Apply the classifier's max-norm constraint, if it has one. Call it after each optimiser step."""
        self.head.constrain()

    def classifier_weights(self) -> list[str]:
        """The entries of the state that depend on the classes."""
        own = "head.classifier." if hasattr(self.head, "classifier") else "head."
        prefix = "backbone.model.final_layer." if self.headless else own
        return [name for name in self.state_dict() if name.startswith(prefix)]

    def freeze_backbone(self) -> None:
        """Its weights and its batch norms' statistics stay as they are. A model's own classifier still learns."""
        self.backbone.eval()
        for name, parameter in self.backbone.named_parameters():
            parameter.requires_grad_(self.headless and name.startswith("model.final_layer."))

    @property
    def quantum_layer(self) -> QuantumLayer | None:
        return next((module for module in self.head.modules() if isinstance(module, QuantumLayer)), None)

    @property
    def evaluation_batch(self) -> int:
        """As many trials as fill a few megabytes."""
        layer, values = self.quantum_layer, self.input_shape[0] * self.input_shape[1]
        if not isinstance(self.backbone, EEGNetBackbone):
            values *= 8  # it holds every channel under every filter
        if layer is not None:
            n_bits = layer.settings.n_qubits * (1 + layer.settings.gate_noise)
            values = max(values, self.head.n_circuits * 2**n_bits // 8)
        return max(1, min(512, 2**21 // values))

    def _checked(self, x: Tensor) -> Tensor:
        if x.shape[1:] != self.input_shape:
            raise ValueError(f"Expected (batch, chans, times) ending in {self.input_shape}, not {tuple(x.shape)}.")
        return x


class EEGNet(Network):
    """EEGNet-8,2 (Lawhern et al. 2018). Options: `n_filters`, `depth`, `kernel_length`, `dropout`."""

    def __init__(self, n_chans: int, n_times: int, n_outputs: int, **options: Any) -> None:
        settings = ModelSettings.parse({"preset": "eegnet", "eegnet": options, "head": {"kind": "linear"}})
        super().__init__(Shape(n_chans, n_times, n_outputs), settings)


class QEEGNet(Network):
    """EEGNet's backbone, each feature map through one shared circuit, and a linear classifier.

    Options: those of `EEGNet`, and every setting under `model.head`, such as `n_qubits`,
    `n_layers`, `projection` and `backend`.
    """

    def __init__(self, n_chans: int, n_times: int, n_outputs: int, **options: Any) -> None:
        backbone = {name: options.pop(name) for name in EEGNetSettings.model_fields if name in options}
        super().__init__(Shape(n_chans, n_times, n_outputs), ModelSettings.parse({"eegnet": backbone, "head": options}))
