"""Heads: what turns a backbone's feature maps, (batch, maps, length), into class scores."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from qeegnet.errors import ForeignError, InputError, explain, foreign_call
from qeegnet.models.own_circuit import is_module, own_circuit
from qeegnet.models.shape import Shape
from qeegnet.own_code import Part, accepted, is_reference, resolve
from qeegnet.quantum import CircuitLayer, QuantumLayer
from qeegnet.quantum.copying import copied
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.finding import adopt, dry_run
from qeegnet.quantum.rewriting import apply_control
from qeegnet.schema import Options, Role, is_nothing, one_of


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

    def __init__(self, maps: Shape, settings: "HeadSettings") -> None:
        super().__init__()
        n_maps, length, n_outputs = maps[:3]
        self.classifier = nn.Linear(n_maps * length, n_outputs)
        nn.init.zeros_(self.classifier.bias)

    def constrain(self) -> None:
        self.classifier.weight.data.renorm_(2, 0, 0.25)


class QuantumHead(Head):
    """Projects each map onto the qubits, and runs one shared circuit, or its control, on all of them."""

    def __init__(self, maps: Shape, settings: "HeadSettings") -> None:
        super().__init__()
        n_maps, length, n_outputs = maps[:3]
        described = settings.circuit_settings()
        layer: CircuitLayer
        if settings.code:
            layer = CircuitLayer(own_circuit(settings.code, described), **described.plain())
        else:
            layer = QuantumLayer(**described.plain())
        n_circuits = 1 if settings.projection == "dense" else n_maps
        self.residual = settings.residual
        self.projection = PROJECTIONS[settings.projection](n_maps, length, layer.n_inputs)
        self.circuit: nn.Module = layer
        width = layer.n_outputs
        if settings.control == "no_circuit":  # where the widths differ, the classifier is the linear map that fits
            self.circuit, width = layer.in_its_place(nn.Identity()), layer.n_inputs
        elif settings.control != "none":
            apply_control(self, settings.control, {"circuit": layer})
        if isinstance(layer, QuantumLayer) and layer.input_scale is not None:
            layer.input_scale.requires_grad_()  # it ends the projection, which every control trains
        n_bypassing = n_maps * length if self.residual else 0
        self.classifier = nn.Linear(n_circuits * width + n_bypassing, n_outputs)

    def embed(self, maps: Tensor) -> Tensor:
        measured = self.circuit(self.projection(maps)).flatten(1)
        return torch.cat([measured, maps.flatten(1)], 1) if self.residual else measured


class ModuleHead(Head):
    """The user's torch module, from maps to logits."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, maps: Tensor) -> Tensor:
        return self.module(maps)


def is_module_head(settings: "HeadSettings") -> bool:
    """Whether the user's head is a torch module, and not a circuit. This runs their code."""
    return bool(settings.code) and is_module(settings.code or "")


def _custom_head(maps: Shape, settings: "HeadSettings") -> Head:
    code, (n_maps, length, n_outputs) = resolve(settings.code or "", "model.head.code"), maps[:3]
    if not is_module_head(settings):
        return QuantumHead(maps, settings)
    if isinstance(code, nn.Module) and settings.options:
        raise InputError("model.head.options cannot change a head that is built. Give its class.")
    try:
        with foreign_call():
            module = copied(code) if isinstance(code, nn.Module) else _built(code, maps, settings.options)
            adopt(module)
            with torch.no_grad(), dry_run(module):
                if (shape := tuple(module.eval()(torch.ones(2, n_maps, length)).shape)) != (2, n_outputs):
                    raise ValueError(f"it gives {shape} for 2 trials of {n_outputs} classes")
    except ForeignError as error:
        raise InputError(
            f"model.head.code fails: {explain(error)}. It is given those of n_maps, length, n_outputs, sfreq and "
            "ch_names that it names, and model.head.options. It maps (batch, n_maps, length) to (batch, n_outputs)."
        ) from error
    return ModuleHead(module.train())


def _built(factory: Any, maps: Shape, options: dict[str, Any]) -> nn.Module:
    """By name. One whose first three arguments can stand for the three sizes may call them as it likes."""
    sizes = {"n_maps": maps.n_chans, "length": maps.n_times, "n_outputs": maps.n_outputs}
    offered, parameters = sizes | maps._asdict(), inspect.signature(factory).parameters.values()
    names = [one.name for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    places = {name: place for place, name in enumerate(sizes)} | {"sfreq": None, "ch_names": None}
    has_room = len(names) >= 3 or any(one.kind is one.VAR_POSITIONAL for one in parameters)
    in_order = all(places.get(name, i) == i or (i > 2 and name not in sizes) for i, name in enumerate(names))
    if not (has_room and in_order) or options.keys() & set(names[:3]):
        return factory(**accepted(factory, offered) | options)
    return factory(*sizes.values(), **{name: offered[name] for name in names[3:] if name in offered} | options)


# Each takes the Shape of the backbone's maps: their number as `n_chans`, and their length as `n_times`.
HEADS: dict[str, Callable[[Shape, "HeadSettings"], Head]] = {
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

    options: Options = Field({}, title="its options", description="further arguments of your own head's class")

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
            raise ValueError(
                "model.head.control replaces the head's circuit, and this head has none. Drop it, "
                "or for circuits elsewhere use model.circuits.control."
            )
        return self
