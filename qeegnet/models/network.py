"""A network is a backbone plus a head."""

from collections.abc import Mapping, Sequence

from torch import Tensor, nn

from qeegnet.models.alterations import Blueprint
from qeegnet.models.backbones import build_backbone
from qeegnet.models.circuits import rewrite
from qeegnet.models.heads import HEADS, Head
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.own_modules import rows_per_trial
from qeegnet.models.shape import Shape
from qeegnet.quantum.finding import circuit_layers
from qeegnet.quantum.layer import CircuitLayer


class Network(nn.Module):
    """(batch, n_chans, n_times) -> logits of shape (batch, n_outputs)"""

    def __init__(self, shape: Shape, settings: NetworkSettings, backbone: nn.Module | None = None) -> None:
        super().__init__()
        self.settings, self.shape, self.input_shape = settings, shape, (shape.n_chans, shape.n_times)
        self.backbone = build_backbone(shape, settings, backbone)
        n_maps, length = self.backbone.output_shape
        self.headless = getattr(self.backbone, "classifies", False)
        maps = shape._replace(n_chans=n_maps, n_times=length)
        self.head = Head() if self.headless else HEADS[settings.head.kind](maps, settings.head)
        rewrite(self, settings, shape)
        self._blueprint = Blueprint(self.modules())

    def forward(self, x: Tensor) -> Tensor:
        return self.backbone.classify(self._checked(x)) if self.headless else self.head(self.backbone(self._checked(x)))

    def embed(self, x: Tensor) -> Tensor:
        """What the classifier sees of the trials `x`, (batch, features)."""
        return self.head.embed(self.backbone(self._checked(x)))

    def constrain(self) -> None:
        """Apply the classifier's max-norm constraint, if it has one. Call it after each optimiser step."""
        if isinstance(self.head, Head):  # the user may have replaced it
            self.head.constrain()

    @property
    def quantum_layer(self) -> CircuitLayer | None:
        """The head's circuit, if it has one. `qeegnet.quantum.find_circuits` gives all of a network's."""
        return next(iter(circuit_layers(self.head).values()), None)

    def is_as_built(self) -> bool:
        """Whether its settings still describe it: no layer has been replaced, added or changed."""
        return self._blueprint.matches(list(self.modules()), synchronised=True)

    def load_for_other_classes(self, weights: Mapping[str, Tensor], before: Sequence[str], now: Sequence[str]) -> None:
        """Take the `weights` of the classes `before`. The classifier stays new, unless those `now` are a reordering."""
        taken, fresh = dict(weights), self.state_dict()
        for name in self.classifier_weights():
            only_reordered = set(now) == set(before) and len(taken.get(name, ())) == len(now)
            taken[name] = taken[name][[before.index(label) for label in now]] if only_reordered else fresh[name]
        self.load_state_dict(taken)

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

    def _checked(self, x: Tensor) -> Tensor:
        if x.shape[1:] != self.input_shape:
            raise ValueError(f"Expected (batch, chans, times) ending in {self.input_shape}, not {tuple(x.shape)}.")
        return x


def evaluation_batch(network: nn.Module, shape: Shape) -> int:
    """As many trials as fill a few megabytes, in any torch module."""
    values = shape.n_chans * shape.n_times
    if not (isinstance(network, Network) and network.settings.backbone == "eegnet"):
        values *= 8  # it holds every channel under every filter
    for layer, n_rows in rows_per_trial(network, shape).items():
        n_bits = 2 * layer.n_qubits if layer.settings.gate_noise else layer.n_qubits
        values = max(values, n_rows * 2**n_bits // 8)
    return max(1, min(512, 2**21 // values))
