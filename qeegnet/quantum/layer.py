"""Circuits as torch modules."""

import copy
import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, cast

import torch
from torch import Tensor, nn

from qeegnet.errors import InputError
from qeegnet.precision import in_full_precision
from qeegnet.quantum import remote
from qeegnet.quantum.circuit import Circuit
from qeegnet.quantum.description import Description
from qeegnet.quantum.engine import Engine
from qeegnet.quantum.family import BUILT_IN, OF_THE_FAMILY, OWN_ENGINES, CircuitSettings, describe
from qeegnet.quantum.room import Size, require_room
from qeegnet.schema import Idle, settle

if TYPE_CHECKING:
    from qeegnet.quantum.importing.as_written import AsWritten
    from qeegnet.quantum.importing.loading import Loaded

log = logging.getLogger("qeegnet")

_FEWER_QUBITS = "lower model.head.n_qubits, or the n_qubits of your layer"


class CircuitLayer(nn.Module):
    """Your own circuit as a torch module, from (..., n_inputs) to (..., n_outputs).

    The circuit is compiled once, checked against its source, and run on the engines of `QuantumLayer`. One that cannot
    be compiled runs on PennyLane as written, and a note says why.

    Parameters
    ----------
    circuit : PennyLane function, QNode or TorchLayer, Qiskit circuit, or path of an OpenQASM file
        A function takes the inputs and its weights, and returns measurements. Of a Qiskit or OpenQASM circuit's
        parameters, those called `x` are the inputs and all others weights.
    weight_shapes : dict, optional
        For a function: the shape of each of its arguments but the inputs. By default, its attribute of that name.
    n_inputs : int, optional
        For a function: how many inputs it takes. By default, its attribute of that name, or else a number that fits.
    **options
        `backend`, `gradient`, `shots`, the rates of noise such as `depolarising`, and `ideal_training`, as for
        `QuantumLayer`. For Qiskit and OpenQASM also `readout`: "z", "parity" or "probabilities".

    Attributes
    ----------
    weight : Parameter
        All its weights, uniform in [0, 2 pi) at the start. Several tensors lie in one row; see `named_weights`.
    n_inputs, n_outputs : int

    Examples
    --------
    >>> import pennylane as qml
    >>> def circuit(inputs, scale, angle):
    ...     qml.RY(scale * inputs[..., 0], 0)
    ...     qml.IsingXX(angle, [0, 1])
    ...     return qml.probs([0, 1])
    >>> CircuitLayer(circuit, {"scale": 1, "angle": 1}, n_inputs=1)(torch.zeros(5, 1)).shape
    torch.Size([5, 4])
    """

    __constants__ = ("rewrites",)  # so that a network can tell that its settings no longer describe this layer
    _as_written: "AsWritten | None"

    def __init__(
        self, circuit: Any, weight_shapes: Mapping[str, Any] | None = None, n_inputs: int | None = None, **options: Any
    ) -> None:
        super().__init__()
        settings = CircuitSettings.parse(options)
        self._begin(settings)
        start = None
        if isinstance(circuit, Description):
            self._take(circuit)
        else:
            if not hasattr(circuit, "obstacle"):  # which a head has loaded already
                circuit = load_circuit(circuit, settings, "", weight_shapes, n_inputs)
                for note in settle(idle_family_settings(circuit, settings, "")):
                    log.warning(note)
            self._take(circuit.description or circuit)
            start = circuit.source.start

        self._make_parameters(start)
        self._require_means()

    def _begin(self, settings: CircuitSettings) -> None:
        self.settings, self.training_settings = settings, settings.in_training()
        self.rewrites: tuple[str, ...] = ()  # the controls and settings that have been applied since it was built
        self.stand_in: Callable[[Tensor, Tensor, CircuitSettings], Tensor] | None = None  # runs in the circuit's place

    def _require_means(self) -> None:
        """The memory and the device that its settings ask for."""
        self.require_memory(1, torch.device("cpu"))
        if self.circuit and self.circuit.is_mixed and self.settings.backend not in (*OWN_ENGINES, "default.mixed"):
            raise InputError(
                f"{self.settings.backend} cannot run the noise channels of {self.name}. Use auto or default.mixed."
            )
        if not self.settings.is_on_own_engine:
            from qeegnet.quantum.devices import require_device

            require_device(self.settings.with_changes(n_qubits=self.n_qubits))

    def _take(self, circuit: "Description | Loaded") -> None:
        self.engine: Engine | None = None
        self._as_written = None
        if isinstance(circuit, Description):
            self.engine, self.name, self.weight_shapes = Engine(circuit), circuit.name, circuit.weight_shapes
            self.n_qubits, self.n_inputs, self.n_outputs = circuit.circuit.n_qubits, circuit.n_inputs, circuit.n_outputs
            return
        from qeegnet.quantum.importing.as_written import AsWritten

        self._as_written = written = AsWritten(circuit, self.settings)
        self.name, self.weight_shapes = circuit.source.name, circuit.source.weight_shapes
        self.n_qubits, self.n_inputs, self.n_outputs = written.n_qubits, circuit.call.n_inputs, written.n_outputs

    def _make_parameters(self, start: Tensor | None) -> None:
        shapes = list(self.weight_shapes.values())
        shape = shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),)
        self.weight = nn.Parameter(
            2 * math.pi * torch.rand(shape) if start is None else start.float().reshape(shape).clone()
        )

    @property
    def weight_names(self) -> list[str]:
        """Its parameters, in the order in which the circuit numbers them."""
        return ["weight"]

    def all_weights(self) -> Tensor:
        """Its parameters as one tensor, in the order in which the circuit numbers them."""
        if len(names := self.weight_names) == 1:
            weight = self._parameters.get(names[0])  # past torch's `__getattr__`, unless it is parametrised
            return getattr(self, names[0]) if weight is None else weight
        return torch.cat([getattr(self, name).flatten() for name in names]) if names else torch.empty(0)

    @property
    def obstacle(self) -> str | None:
        """Why no control can take its place, if none can. It completes the sentence "... because"."""
        is_ours = type(self).forward.__module__.startswith("qeegnet.") and "forward" not in vars(self)
        return None if is_ours else "it has a `forward` of its own. Make that a module which holds the layer"

    @property
    def circuit(self) -> Circuit | None:
        """Its gates, if it was compiled."""
        return self.engine.description.circuit if self.engine else None

    @property
    def effective_settings(self) -> CircuitSettings:
        """With the device and shots of the user's own QNode, where those serve."""
        return self._as_written.effective(self.settings) if self._as_written else self.settings

    def named_weights(self) -> dict[str, Tensor]:
        """Its weights, with the names and shapes that the circuit gives them."""
        from qeegnet.quantum.importing.source import named_weights

        return named_weights(self.all_weights(), self.weight_shapes)

    def without_entanglement(self) -> Self:
        """Removes every gate on more than one wire."""
        if self.engine is None:
            raise InputError(f"The control no_entanglement needs a compiled circuit, and {self.name} is none. Drop it.")
        self.engine = Engine(self._unentangled(self.engine.description)).to(self.all_weights())
        return self

    def _unentangled(self, description: Description) -> Description:
        return description.without_entanglement()

    def in_its_place(self, module: nn.Module) -> nn.Module:
        """A classical `module` from its inputs to its outputs, made ready to be called as this layer is."""
        vars(module).update(n_inputs=self.n_inputs, n_outputs=self.n_outputs, replaces_a_circuit=True)
        vars(module).update(
            {name: copy.copy(value) for name, value in vars(self).items() if name.startswith("_forward_")}
        )  # its hooks
        return module.to(self.all_weights()).train(self.training)

    def run_with(self, changes: Mapping[str, Any], prefix: str = "") -> None:
        """Apply `changes` of its back end, gradient, shots or noise. An error names them after `prefix`."""
        reset = {"gradient": "auto"} if "backend" in changes else {}
        self.settings = CircuitSettings.parse(self.settings.plain() | reset | dict(changes), prefix)
        self.training_settings = self.settings.in_training()
        if self._as_written:
            self._take(self._as_written.loaded)
        self._require_means()

    def forward(self, inputs: Tensor) -> Tensor:
        rows, settings = self._rows(inputs), self.training_settings if self.training else self.settings
        engine: Any = self._modules.get("engine")  # past torch's `__getattr__` and `__call__`, for speed
        if other := self.stand_in or self._as_written:
            outputs = in_full_precision(other, rows, self.all_weights(), settings)
        else:
            outputs = engine.run(rows, self.all_weights(), settings)
        return outputs if inputs.ndim == 2 else outputs.reshape(*inputs.shape[:-1], self.n_outputs)

    def _rows(self, inputs: Tensor) -> Tensor:
        if inputs.shape[-1] != self.n_inputs:
            raise ValueError(
                f"The circuit takes {self.n_inputs} inputs on the last axis, not shape {tuple(inputs.shape)}."
            )
        return inputs if inputs.ndim == 2 else inputs.reshape(-1, self.n_inputs)

    @property
    def runner(self) -> "AsWritten | Engine":
        """From rows, all weights and settings to outputs."""
        return self._as_written or cast(Engine, self.engine)

    def bill(self, n_trained: int, n_evaluated: int) -> remote.Bill:
        """The circuits that a remote device is sent for `n_trained` inputs with gradients, `n_evaluated` without."""
        return self.runner.bill(self.settings, n_trained, n_evaluated)

    def approve(self, n_trained: int, n_evaluated: int) -> None:
        """Ask the user before a remote device gets `n_trained` inputs with gradients, `n_evaluated` without."""
        remote.ask(self.bill(n_trained, n_evaluated))

    def require_memory(self, n_circuits: int, device: torch.device) -> None:
        """Refuse a qubit count whose states cannot fit on `device` when `n_circuits` are trained at once."""
        if self.engine is not None:
            fix = _FEWER_QUBITS if self.name == BUILT_IN else f"give {self.name} fewer wires"
            self.engine.require_room(self.settings, n_circuits, device, fix)

    def extra_repr(self) -> str:
        return f"{self.name}, n_qubits={self.n_qubits}, n_inputs={self.n_inputs}, n_outputs={self.n_outputs}"


class QuantumLayer(CircuitLayer):
    """A trainable quantum circuit as a torch module, from (..., n_inputs) to (..., n_outputs).

    The defaults are the circuit of QEEGNet. Input i is encoded as RY(x_i) on qubit i, each layer is a ring of
    CNOTs and one trainable RY per qubit, and the outputs are <Z> of every qubit.

    Parameters
    ----------
    n_qubits, n_layers : int
        The circuit's width, and the layers of its ansatz (its trainable part).
    backend : str
        "auto" (compiled kernels on a CPU, plain torch elsewhere), "torch", a PennyLane device, or "ibm:NAME".
    encoding : {"angle", "angle_x", "ladder", "z", "zz", "pauli", "amplitude"}
        How inputs enter the circuit. They are angles in radians, or for "amplitude" 2 ** n_qubits amplitudes.
    ansatz : {"ring", "real_amplitudes", "ry_rz", "efficient_su2", "strong"}
        The trainable gates.
    entanglement : {"auto", "ring", "linear", "reverse_linear", "full", "none"}
        The pairs of qubits that CNOTs join; "auto" is the ansatz's own pattern.
    readout : {"z", "parity", "probabilities", "observable"}
        What is measured.
    reupload : bool
        Whether the inputs are encoded again before every layer.
    squash : {"none", "tanh", "arctan"}
        A function that bounds the inputs to +-pi/2.
    scale_inputs : bool
        Whether each input has a trainable factor.
    map_repeats, map_entanglement, paulis
        For the encodings "z", "zz" and "pauli": the feature map's repetitions, coupled qubits and Pauli strings.
    gradient : {"auto", "backprop", "adjoint", "parameter_shift", "spsa"}
        How the back end differentiates. "parameter_shift" and "spsa" have the shot noise of a device's gradients.
    shots : int or None
        Measurements per circuit; None gives exact values.
    depolarising, damping, dephasing : float
        Probabilities of a Pauli error, of decay and of phase damping, on each wire of each gate.
    two_qubit_depolarising : float or None
        Takes the place of `depolarising` after gates on several wires.
    readout_error : float
        The probability that a measured bit flips.
    ideal_training : bool
        Whether training is exact, so that back end, shots and noise only apply in evaluation mode.
    **options
        There are no others. A misspelt name raises `InputError`, which suggests the right one.

    Attributes
    ----------
    weight : Parameter
        The trainable angles, uniform in [0, 2 pi) at the start; by default of shape (n_layers, n_qubits).
    n_inputs, n_outputs : int

    Examples
    --------
    >>> QuantumLayer(n_qubits=3, n_layers=2)(torch.zeros(5, 3)).shape
    torch.Size([5, 3])
    """

    def __init__(
        self,
        n_qubits: int = 4,
        n_layers: int = 2,
        backend: str = "auto",
        *,
        encoding: str = "angle",
        ansatz: str = "ring",
        entanglement: str = "auto",
        readout: str = "z",
        reupload: bool = False,
        squash: str = "none",
        scale_inputs: bool = False,
        map_repeats: int = 2,
        map_entanglement: str = "full",
        paulis: Sequence[str] = ("Z", "XX", "YY", "ZZ"),
        gradient: str = "auto",
        shots: int | None = None,
        depolarising: float = 0.0,
        two_qubit_depolarising: float | None = None,
        damping: float = 0.0,
        dephasing: float = 0.0,
        readout_error: float = 0.0,
        ideal_training: bool = False,
        **options: Any,
    ) -> None:
        arguments = locals()  # each setting of a circuit is an argument of the same name
        settings = CircuitSettings.parse({name: arguments[name] for name in CircuitSettings.model_fields} | options)
        # The description lists every input and output, so one that no memory could hold is refused before it is made.
        whole_states = settings.readout == "probabilities" or settings.encoding == "amplitude"
        require_room(Size(settings.n_qubits, 2, True, whole_states), settings, 1, torch.device("cpu"), _FEWER_QUBITS)
        super().__init__(describe(settings), **settings.plain())

    def _make_parameters(self, start: Tensor | None) -> None:
        shapes = self.weight_shapes
        self.weight = nn.Parameter(2 * math.pi * torch.rand(shapes["weight"]))
        self.input_scale = nn.Parameter(torch.ones(self.n_inputs)) if "input_scale" in shapes else None
        self.observable = None  # per qubit: two angles of its basis, a factor and an offset
        if "observable" in shapes:
            self.observable = nn.Parameter(torch.tensor([[0.0], [0], [1], [0]]).repeat(1, self.n_qubits))

    @property
    def weight_names(self) -> list[str]:
        """Its parameters, in the order in which the circuit numbers them."""
        return list(self.weight_shapes)

    def _unentangled(self, description: Description) -> Description:
        """A feature map's couplings go whole, with the rotations between their CNOTs."""
        self.settings = self.settings.with_changes(entanglement="none")
        self.training_settings = self.settings.in_training()
        return describe(self.settings)

    def angles(self) -> Tensor:
        """The trainable angles, in the order of the circuit's slots."""
        return self.weight if self.observable is None else torch.cat([self.weight, self.observable[:2]])

    def encode(self, rows: Tensor) -> Tensor:
        """From the layer's inputs, `rows` of (batch, n_inputs), to the circuit's."""
        assert self.engine is not None
        return self.engine.encode(rows, self.all_weights())

    def extra_repr(self) -> str:
        names = ["n_qubits", "n_layers", *sorted(self.settings.changed() - {"n_qubits", "n_layers"})]
        return ", ".join(f"{name}={getattr(self.settings, name)!r}" for name in names)


def load_circuit(
    code: Any, settings: CircuitSettings, name: str, weight_shapes: Any = None, n_inputs: int | None = None
) -> "Loaded":
    from qeegnet.quantum.importing.kinds import source_of
    from qeegnet.quantum.importing.loading import load  # imports PennyLane

    source = source_of(code, settings, name, weight_shapes)
    source = replace(source, n_inputs=n_inputs) if n_inputs else source
    loaded = load(source, settings.n_qubits, may_widen="n_qubits" not in settings.changed())
    if loaded.description is None:
        log.warning("%s runs on PennyLane as written, which is slower, because %s.", source.name, loaded.obstacle)
    return loaded


def idle_family_settings(loaded: "Loaded", settings: CircuitSettings, prefix: str) -> Iterator[Idle]:
    """The settings that describe a built-in circuit, beside a circuit that has no use for them."""
    circuit = loaded.source.name
    for name in sorted((settings.changed() & set(OF_THE_FAMILY)) - set(loaded.source.settings_used)):
        if name in ("n_qubits", "n_layers"):
            yield Idle(f"{prefix}{name} has no effect on {circuit}, which has sizes of its own.")
        else:
            fix = "Drop it, or the preset that sets it."
            yield Idle(f"{prefix}{name} describes a built-in circuit, and has no effect on {circuit}. {fix}", True)
