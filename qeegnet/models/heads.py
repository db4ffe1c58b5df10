"""Heads: what turns a backbone's feature maps, (batch, maps, length), into class scores."""

import copy
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from qeegnet.errors import ForeignError, InputError, explain, foreign_call
from qeegnet.models.controls import CONTROLS
from qeegnet.models.own_circuit import is_module, own_circuit
from qeegnet.own_code import Part, is_reference, resolve
from qeegnet.quantum import CircuitLayer, QuantumLayer
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.layer import dry_run
from qeegnet.schema import Role, is_nothing, one_of


class Truncate(nn.Module):
    """Keeps the first values of each map, as the code of QEEGNet's authors does."""

    def __init__(self, length: int, width: int) -> None:
        super().__init__()
        if length < width:
            raise InputError(
                f"model.head.projection=truncate takes {width} values from each feature map, and these trials "
                f"give {length}. Lengthen the trials or lower model.head.n_qubits."
            )
        self.width = width

    def forward(self, maps: Tensor) -> Tensor:
        return maps[..., : self.width]


class Pool(nn.Module):
    """Adaptive average pooling as a product with a matrix, since MPS pools only sizes that divide."""

    matrix: Tensor

    def __init__(self, length: int, width: int) -> None:
        super().__init__()
        self.register_buffer("matrix", nn.functional.adaptive_avg_pool1d(torch.eye(length), width), persistent=False)

    def forward(self, maps: Tensor) -> Tensor:
        return maps @ self.matrix


# How maps reach the circuit: (n_maps, length, width) -> a module that gives (batch, circuits, width).
PROJECTIONS: dict[str, Callable[[int, int, int], nn.Module]] = {
    "shared": lambda n_maps, length, width: nn.Linear(length, width),
    "dense": lambda n_maps, length, width: nn.Sequential(
        nn.Flatten(), nn.Unflatten(1, (1, -1)), nn.Linear(n_maps * length, width)
    ),
    "pool": lambda n_maps, length, width: Pool(length, width),
    "truncate": lambda n_maps, length, width: Truncate(length, width),
}


class Head(nn.Module):
    """An embedding of the maps, then a linear classifier."""

    classifier: nn.Linear

    def embed(self, maps: Tensor) -> Tensor:
        return maps.flatten(1)

    def forward(self, maps: Tensor) -> Tensor:
        return self.classifier(self.embed(maps))

    def constrain(self) -> None:
        """Bring the weights back within their bounds after an optimiser step."""


class LinearHead(Head):
    """EEGNet's classifier, whose weights for each class are held to a norm of 0.25."""

    def __init__(self, n_maps: int, length: int, n_outputs: int, settings: "HeadSettings") -> None:
        super().__init__()
        self.classifier = nn.Linear(n_maps * length, n_outputs)
        nn.init.zeros_(self.classifier.bias)

    def constrain(self) -> None:
        self.classifier.weight.data.renorm_(2, 0, 0.25)


class QuantumHead(Head):
    """Projects each map onto the qubits, and runs one shared circuit, or its control, on all of them."""

    def __init__(self, n_maps: int, length: int, n_outputs: int, settings: "HeadSettings") -> None:
        super().__init__()
        described = settings.circuit_settings()
        layer: CircuitLayer
        if settings.code:
            layer = CircuitLayer(own_circuit(settings.code, described), **described.plain())
        else:
            layer = QuantumLayer(**described.plain())
        n_circuits = 1 if settings.projection == "dense" else n_maps
        self.residual = settings.residual
        self.projection = PROJECTIONS[settings.projection](n_maps, length, layer.n_inputs)
        self.circuit = CONTROLS[settings.control].replace(layer) if settings.control != "none" else layer
        width = layer.n_inputs if settings.control == "no_circuit" else layer.n_outputs
        n_bypassing = n_maps * length if self.residual else 0
        self.classifier = nn.Linear(n_circuits * width + n_bypassing, n_outputs)

    def embed(self, maps: Tensor) -> Tensor:
        measured = self.circuit(self.projection(maps)).flatten(1)
        return torch.cat([measured, maps.flatten(1)], 1) if self.residual else measured


class ModuleHead(Head):
    """The user's torch module, built as `Module(n_maps, length, n_outputs)`, from maps to logits."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, maps: Tensor) -> Tensor:
        return self.module(maps)


def is_module_head(settings: "HeadSettings") -> bool:
    """Whether the user's head is a torch module, and not a circuit. This runs their code."""
    return bool(settings.code) and is_module(settings.code or "")


def _custom_head(n_maps: int, length: int, n_outputs: int, settings: "HeadSettings") -> Head:
    code = resolve(settings.code or "", "model.head.code")
    if not is_module_head(settings):
        return QuantumHead(n_maps, length, n_outputs, settings)
    try:
        with foreign_call():
            module = copy.deepcopy(code) if isinstance(code, nn.Module) else code(n_maps, length, n_outputs)
            with torch.no_grad(), dry_run(module):
                if (shape := tuple(module.eval()(torch.ones(2, n_maps, length)).shape)) != (2, n_outputs):
                    raise ValueError(f"it gives {shape} for 2 trials of {n_outputs} classes")
    except ForeignError as error:
        raise InputError(
            f"model.head.code fails: {explain(error)}. It is built as Module(n_maps, length, n_outputs), "
            "and maps (batch, n_maps, length) to (batch, n_outputs)."
        ) from error
    return ModuleHead(module.train())


HEADS: dict[str, Callable[[int, int, int, "HeadSettings"], Head]] = {
    "linear": LinearHead,
    "quantum": QuantumHead,
    "custom": _custom_head,
}


class HeadSettings(CircuitSettings):
    kind: Annotated[str, one_of(HEADS)] = Field("quantum", description="`quantum`, `linear`, or `custom` with `code`")
    projection: Annotated[str, one_of(PROJECTIONS)] = Field(
        "shared",
        title="how the features are reduced to the circuit's inputs",
        description="how the backbone's features reach the qubits: `shared`, `dense`, `pool` or `truncate`",
    )
    residual: bool = Field(
        False,
        title="the features also bypass the circuit",
        description="the classifier also sees the backbone's features, past the circuit",
    )
    control: Literal["none", "no_entanglement", "frozen", "classical", "no_circuit"] = Field(
        "none",
        title="what replaces the circuit",
        description="train a control in the circuit's place: `no_entanglement`, `frozen`, `classical`, `no_circuit`",
    )
    code: Annotated[Part | None, Role.CODE] = Field(
        None,
        title="your own circuit or layers",
        description="your own circuit or head: `file.py:name`, `module:name`, `file.qasm`",
    )

    def circuit_settings(self) -> CircuitSettings:
        circuit = CircuitSettings(**self.model_dump(include=set(CircuitSettings.model_fields)))
        return circuit.with_changes(entanglement="none") if self.control == "no_entanglement" else circuit

    @model_validator(mode="before")
    @classmethod
    def _code_makes_it_custom(cls, values: Any) -> Any:
        given = isinstance(values, dict) and not is_nothing(values.get("code"))
        return {**values, "kind": "custom"} if given else values

    @classmethod
    def from_shorthand(cls, value: Any) -> dict[str, Any] | None:
        is_object = callable(value) or hasattr(value, "num_qubits")
        return {"code": value} if is_object or (isinstance(value, str) and is_reference(value)) else None

    @model_validator(mode="after")
    def _check_head(self) -> Self:
        if self.kind == "linear" and self.control != "none":
            raise ValueError("model.head.control replaces a circuit, and this model has none. Drop it.")
        return self
