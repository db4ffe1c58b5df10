"""The built-in circuits: an encoding, an ansatz and a readout, from their settings to a `Description`."""

import math
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import combinations, count
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from qeegnet.errors import InputError
from qeegnet.quantum.circuit import Angle, Circuit, Gate, pauli_rotation
from qeegnet.quantum.description import Description, Measurement
from qeegnet.quantum.formulas import Formulas, Term, Value, apply
from qeegnet.schema import OnlyWith, Role, Settings, one_of

Wires = tuple[int, ...]
MOST_GATES = 200_000
BUILT_IN = "built_in"  # the name of their descriptions

# Groups of k among n wires. Pairs are (control, target).
ENTANGLEMENTS: dict[str, Callable[[int, int], list[Wires]]] = {
    "ring": lambda n, k: [tuple((i + j) % n for j in range(k)) for i in range(n) if k <= n],
    "linear": lambda n, k: [tuple(range(i, i + k)) for i in range(n - k + 1)],
    "reverse_linear": lambda n, k: ENTANGLEMENTS["linear"](n, k)[::-1],
    "full": lambda n, k: list(combinations(range(n), k)),
    "none": lambda n, k: [],
}


def _rotations(name: str, n: int, source: Literal["input", "weight"], slots: Iterator[int]) -> list[Gate]:
    return [Gate(name, (wire,), Angle(source, next(slots))) for wire in range(n)]


def _cnots(pairs: list[Wires]) -> list[Gate]:
    return [Gate("CNOT", pair) for pair in pairs]


def _angle_encoding(name: str, ladder: bool = False) -> "Encoding":
    def encode(settings: "CircuitSettings", values: list[Value]) -> list[Gate]:
        pairs = ENTANGLEMENTS["linear" if ladder and settings.entanglement != "none" else "none"](settings.n_qubits, 2)
        return _rotations(name, settings.n_qubits, "input", count()) + _cnots(pairs)

    return encode


def _feature_map(paulis: list[str] | None) -> "Encoding":
    """Qiskit's: H, then for each Pauli string and group of wires a phase of 2 x, or of 2 prod(pi - x)."""

    def encode(settings: "CircuitSettings", values: list[Value]) -> list[Gate]:
        n, pattern = settings.n_qubits, "none" if settings.entanglement == "none" else settings.map_entanglement
        gates = [Gate("H", (wire,)) for wire in range(n)]
        slots: dict[Wires, int] = {(wire,): wire for wire in range(n)}
        for string in paulis or settings.paulis:
            for wires in ENTANGLEMENTS[pattern if len(string) > 1 else "linear"](n, len(string)):
                if wires not in slots:
                    slots[wires] = len(values)
                    values.append(reduce(operator.mul, [math.pi - values[wire] for wire in wires]))
                gates += pauli_rotation(
                    string[::-1], wires, Angle("input", slots[wires], 2)
                )  # Qiskit reads from the right
        return gates * settings.map_repeats

    return encode


# An encoding gives its gates. It is handed the formula of each input, and appends those of any other angles.
Encoding = Callable[["CircuitSettings", list[Value]], list[Gate]]
ENCODINGS: dict[str, Encoding] = {
    "angle": _angle_encoding("RY"),
    "angle_x": _angle_encoding("RX"),
    "ladder": _angle_encoding("RY", ladder=True),
    "z": _feature_map(["Z"]),
    "zz": _feature_map(["Z", "ZZ"]),
    "pauli": _feature_map(None),
    "amplitude": lambda settings, values: [],
}


class Ansatz(NamedTuple):
    """Each layer is its `steps`: a rotation on every qubit, or CNOTs. `opening` comes once, before them."""

    steps: tuple[str, ...]
    entanglement: str
    opening: tuple[str, ...] = ()


ANSAETZE = {
    "ring": Ansatz(("CNOT", "RY"), "ring"),
    "real_amplitudes": Ansatz(("CNOT", "RY"), "linear", opening=("RY",)),
    "ry_rz": Ansatz(("RY", "RZ", "CNOT"), "linear"),
    "efficient_su2": Ansatz(("CNOT", "RY", "RZ"), "linear", opening=("RY", "RZ")),
    "strong": Ansatz(("RZ", "RY", "RZ", "CNOT"), "ring"),
}

# The groups of wires whose product of Z is measured; None for the basis states' probabilities.
READOUTS: dict[str, Callable[[int], tuple[Wires, ...] | None]] = {
    "z": lambda n: tuple((wire,) for wire in range(n)),
    "parity": lambda n: (tuple(range(n)),),
    "probabilities": lambda n: None,
    "observable": lambda n: READOUTS["z"](n),
}

_SQUASHES: dict[str, Callable[[Value], Value]] = {
    "none": lambda x: x,
    "tanh": lambda x: math.pi / 2 * apply("tanh", x),
    "arctan": lambda x: apply("atan", x),
}

OWN_ENGINES = ("auto", "torch")
GPU_BACKEND = "lightning.gpu"  # making this device opens a card, so that waits until a circuit runs

Probability = Annotated[float, Field(ge=0, le=1)]


class GateNoise(NamedTuple):
    depolarising: float = 0.0
    two_qubit_depolarising: float | None = None
    damping: float = 0.0
    dephasing: float = 0.0

    def wires_of(self, gate: Gate) -> Wires:
        """Those that get noise after this gate."""
        return gate.wires if any(self) and not any(part.channel for part in gate.parts) else ()

    def depolarising_of(self, gate: Gate) -> float:
        own = self.two_qubit_depolarising if len(gate.wires) > 1 else None
        return self.depolarising if own is None else own


def _for_encodings(*names: str) -> OnlyWith:
    return OnlyWith(f"the encoding {' or '.join(names)}", lambda circuit: circuit.encoding in names)


class CircuitSettings(Settings):
    n_qubits: Annotated[int, Role.HEADLINE] = Field(
        4, ge=1, le=200, title="qubits", description="qubits of the circuit"
    )
    n_layers: Annotated[int, Role.HEADLINE] = Field(
        2, ge=1, le=1000, title="layers of trained gates", description="layers of the ansatz"
    )
    encoding: Annotated[str, one_of(ENCODINGS), Role.HEADLINE] = Field(
        "angle",
        title="how the data enter the circuit",
        description="`angle` (RY), `angle_x`, `ladder`, `z`, `zz`, `pauli` or `amplitude`",
    )
    reupload: bool = Field(
        False, title="the data enter again before each layer", description="encode the inputs again before every layer"
    )
    squash: Literal["none", "tanh", "arctan"] = Field("none", description="`tanh` or `arctan` bounds inputs to +-pi/2")
    scale_inputs: bool = Field(False, description="give each input a trainable factor")
    map_repeats: Annotated[int, _for_encodings("z", "zz", "pauli")] = Field(
        2, ge=1, le=100, description="`z`, `zz`, `pauli`: repetitions of the encoding"
    )
    map_entanglement: Annotated[str, one_of(ENTANGLEMENTS), _for_encodings("zz", "pauli")] = Field(
        "full", description="`zz`, `pauli`: the coupled wires"
    )
    paulis: Annotated[list[Annotated[str, Field(pattern="^[XYZ]{1,3}$")]], _for_encodings("pauli")] = Field(
        ["Z", "XX", "YY", "ZZ"], min_length=1, description="`pauli`: its strings"
    )
    ansatz: Annotated[str, one_of(ANSAETZE), Role.HEADLINE] = Field(
        "ring",
        title="pattern of trained gates",
        description="`ring`, `real_amplitudes`, `ry_rz`, `efficient_su2` or `strong`",
    )
    entanglement: Annotated[str, one_of(["auto", *ENTANGLEMENTS])] = Field(
        "auto",
        title="which qubits are coupled",
        description="`auto` (the ansatz's own), `ring`, `linear`, `reverse_linear`, `full` or `none`",
    )
    readout: Annotated[str, one_of(READOUTS), Role.HEADLINE] = Field(
        "z", title="what is measured", description="`z`, `parity`, `probabilities` or `observable`"
    )

    backend: Annotated[str, Role.EXECUTION | Role.HEADLINE] = Field(
        "auto",
        title="what runs the circuit",
        description="our own `auto` or `torch`, a PennyLane device, or `ibm:NAME`",
    )
    gradient: Annotated[Literal["auto", "backprop", "adjoint", "parameter_shift", "spsa"], Role.EXECUTION] = Field(
        "auto", description="`auto`, `backprop`, `adjoint`, `parameter_shift` or `spsa`"
    )
    shots: Annotated[int | None, Role.EXECUTION | Role.HEADLINE] = Field(
        None,
        ge=1,
        le=10**9,
        title="measurements per circuit",
        description="measurements per circuit; default: exact values",
    )
    depolarising: Annotated[Probability, Role.EXECUTION] = Field(
        0,
        title="chance of a random error at each gate",
        description="probability of a random Pauli error on each wire of each gate",
    )
    two_qubit_depolarising: Annotated[Probability | None, Role.EXECUTION] = Field(
        None,
        title="chance of a random error at each gate on several qubits",
        description="takes the place of `depolarising` after gates on several wires",
    )
    damping: Annotated[Probability, Role.EXECUTION] = Field(
        0,
        title="chance of a qubit's decay at each gate",
        description="probability of decay to 0 on each wire of each gate",
    )
    dephasing: Annotated[Probability, Role.EXECUTION] = Field(
        0,
        title="chance that a qubit loses its phase at each gate",
        description="probability of phase damping on each wire of each gate",
    )
    readout_error: Annotated[Probability, Role.EXECUTION] = Field(
        0, title="chance that a measured bit flips", description="probability that a measured bit flips"
    )
    ideal_training: bool = Field(
        False,
        title="trained without noise, on exact values",
        description="train and choose the epoch on our exact engine; back end, shots and noise only score",
    )

    @model_validator(mode="after")
    def _check_circuit(self) -> Self:
        if self.encoding == "amplitude" and self.reupload:
            raise ValueError("model.head.reupload needs an encoding by gates, and amplitude is a state. Drop one.")
        if (self.backend, self.gradient) == ("torch", "adjoint"):
            raise ValueError("model.head.gradient=adjoint does not run on plain torch. Drop model.head.backend=torch.")
        return self

    @property
    def n_inputs(self) -> int:
        return 2**self.n_qubits if self.encoding == "amplitude" else self.n_qubits

    @property
    def is_on_own_engine(self) -> bool:
        return self.backend in OWN_ENGINES

    @property
    def gate_noise(self) -> bool:
        return bool(self.depolarising or self.two_qubit_depolarising or self.damping or self.dephasing)

    @property
    def noise(self) -> GateNoise:
        return GateNoise(self.depolarising, self.two_qubit_depolarising, self.damping, self.dephasing)

    @property
    def weight_shape(self) -> tuple[int, int]:
        """A row per rotation step, in the order of the circuit."""
        ansatz = ANSAETZE[self.ansatz]
        return sum(step != "CNOT" for step in ansatz.opening + ansatz.steps * self.n_layers), self.n_qubits

    def in_training(self) -> Self:
        return self.ideal() if self.ideal_training else self

    @property
    def is_ideal(self) -> bool:
        return self.backend == self.gradient == "auto" and not (self.shots or self.readout_error or self.gate_noise)

    def ideal(self) -> Self:
        """Exact, on our own engine."""
        return self.with_changes(**{name: CircuitSettings.model_fields[name].default for name in EXECUTION})


EXECUTION = tuple(CircuitSettings.names_with(Role.EXECUTION))
"""The settings that say how a circuit is run. They may change after training."""

OF_THE_FAMILY = tuple(name for name in CircuitSettings.model_fields if name not in (*EXECUTION, "ideal_training"))
"""The settings that say which built-in circuit it is."""


def describe(settings: CircuitSettings) -> Description:
    """Its weights are the ansatz's angles, then those of a trainable observable, then each input's factor.

    An observable has four rows: two angles of its basis, a factor and an offset.
    """
    n, n_inputs = settings.n_qubits, settings.n_inputs
    shapes: dict[str, tuple[int, ...]] = {"weight": settings.weight_shape}
    shapes |= {"observable": (4, n)} if settings.readout == "observable" else {}
    shapes |= {"input_scale": (n_inputs,)} if settings.scale_inputs else {}
    n_weights, slots = sum(map(math.prod, shapes.values())), count()

    values: list[Value] = [Term("column", slot=slot) for slot in range(n_inputs)]
    if settings.scale_inputs:
        values = [Term("weight", slot=slot) * x for slot, x in enumerate(values, n_weights - n_inputs)]
    values = list(map(_SQUASHES[settings.squash], values))
    gates = _layers(settings, ENCODINGS[settings.encoding](settings, values), slots)

    observed = READOUTS[settings.readout](n)
    measurements = [Measurement("Z" * len(wires), wires) for wires in observed or ()] or [Measurement("", (*range(n),))]
    n_columns = n_inputs + sum(measurement.width for measurement in measurements)
    readout = Formulas.passing(n_inputs, n_columns, n_weights)
    if settings.readout == "observable":  # any observable of one qubit is a Z in another basis, scaled and shifted
        gates += _rotations("RZ", n, "weight", slots) + _rotations("RY", n, "weight", slots)
        factors, offsets = ([Term("weight", slot=next(slots)) for _ in range(n)] for _ in range(2))
        outputs = [Term("column", slot=n_inputs + i) * factors[i] + offsets[i] for i in range(n)]
        readout = Formulas.of(outputs, n_columns, n_weights)

    circuit = Circuit(n, tuple(gates), observed, settings.encoding == "amplitude")
    encoding = Formulas.of(values, n_inputs, n_weights)
    return Description(BUILT_IN, shapes, encoding, circuit, tuple(measurements), readout, circuit.amplitude)


def _layers(settings: CircuitSettings, encoding: list[Gate], slots: Iterator[int]) -> list[Gate]:
    """The encoding and the ansatz's layers, whose rotations take the next `slots` among the weights."""
    n, ansatz = settings.n_qubits, ANSAETZE[settings.ansatz]
    pattern = ansatz.entanglement if settings.entanglement == "auto" else settings.entanglement
    gates: list[Gate] = []
    for layer in range(settings.n_layers):
        pairs = ENTANGLEMENTS[pattern](n, 2)
        if (settings.ansatz, pattern) == ("strong", "ring") and n > 1:  # each layer reaches one wire further
            pairs = [(wire, (wire + 1 + layer % (n - 1)) % n) for wire in range(n)]
        gates += encoding if layer == 0 or settings.reupload else []
        for step in ansatz.opening * (layer == 0) + ansatz.steps:
            gates += _cnots(pairs) if step == "CNOT" else _rotations(step, n, "weight", slots)
        if len(gates) > MOST_GATES:
            raise InputError(f"The circuit has more than {MOST_GATES:,} gates. Lower model.head.n_layers or .n_qubits.")
    return gates
