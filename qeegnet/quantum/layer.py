"""A trainable circuit as a torch module."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from qeegnet.kernels import kernels_serve
from qeegnet.memory import require_memory
from qeegnet.precision import without_autocast
from qeegnet.quantum import noise, remote
from qeegnet.quantum.circuit import engine_inputs, probabilities_of
from qeegnet.quantum.family import CircuitSettings, build_circuit
from qeegnet.quantum.preparation import preparation_angles, with_preparation
from qeegnet.quantum.remote import OWN_ENGINES
from qeegnet.quantum.simulator import Simulator

_SQUASHES: dict[str, Callable[[Tensor], Tensor]] = {"tanh": lambda x: math.pi / 2 * x.tanh(), "arctan": torch.atan}


@cache
def _compiled_engine() -> Callable[..., Tensor]:
    from qeegnet.quantum.compiled.function import run_compiled  # imports numba

    return run_compiled


class QuantumLayer(nn.Module):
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
        How the back end differentiates.
    shots : int or None
        Measurements per circuit; None gives exact values.
    depolarising, damping, readout_error : float
        Probabilities of a Pauli error and of decay on each wire of each gate, and of a flipped bit at the readout.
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
        damping: float = 0.0,
        readout_error: float = 0.0,
        ideal_training: bool = False,
        **options: Any,
    ) -> None:
        arguments = locals()  # each setting of a circuit is an argument of the same name
        named = {name: arguments[name] for name in CircuitSettings.model_fields}
        super().__init__()
        settings = CircuitSettings.parse(named | options)
        self.settings, self.training_settings = settings, settings.ideal() if settings.ideal_training else settings
        self.require_memory(1, torch.device("cpu"))
        if settings.backend not in OWN_ENGINES:
            from qeegnet.quantum.devices import require_device

            require_device(settings)
        self.circuit = build_circuit(settings)
        self.state_circuit = replace(self.circuit, observed=None)
        self.n_inputs = settings.n_inputs
        self.n_outputs = len(self.circuit.observed) if self.circuit.observed else 2**settings.n_qubits
        self.simulator = Simulator(self.circuit)

        self.weight = nn.Parameter(2 * math.pi * torch.rand(settings.weight_shape))
        self.input_scale = nn.Parameter(torch.ones(self.n_inputs)) if settings.scale_inputs else None
        self.observable = None  # per qubit: two angles of its basis, a factor and an offset
        if settings.readout == "observable":
            self.observable = nn.Parameter(torch.tensor([[0.0], [0], [1], [0]]).repeat(1, settings.n_qubits))

    def forward(self, inputs: Tensor) -> Tensor:
        if inputs.shape[-1] != self.n_inputs:
            raise ValueError(
                f"The circuit takes {self.n_inputs} inputs on the last axis, not shape {tuple(inputs.shape)}."
            )
        settings = self.training_settings if self.training else self.settings
        rows, weights = inputs if inputs.ndim == 2 else inputs.reshape(-1, self.n_inputs), self.angles()
        if rows.dtype == weights.dtype and kernels_serve(rows, weights):
            outputs = self._run(settings, self.encode(rows), weights)
        else:
            # Half precision cannot hold a state vector, so the circuit steps out of autocast.
            dtype = torch.float64 if torch.float64 in (rows.dtype, weights.dtype) else torch.float32
            with without_autocast(rows):
                outputs = self._run(settings, self.encode(rows.to(dtype)), weights.to(dtype))
        if self.observable is not None:
            outputs = outputs * self.observable[2] + self.observable[3]
        return outputs if inputs.ndim == 2 else outputs.reshape(*inputs.shape[:-1], self.n_outputs)

    def angles(self) -> Tensor:
        """The trainable angles, in the order of the circuit's slots."""
        return self.weight if self.observable is None else torch.cat([self.weight, self.observable[:2]])

    def encode(self, rows: Tensor) -> Tensor:
        """From the layer's inputs to the circuit's."""
        if self.input_scale is not None:
            rows = rows * self.input_scale
        if self.settings.squash != "none":
            rows = _SQUASHES[self.settings.squash](rows)
        return engine_inputs(self.circuit, rows)

    def _run(self, settings: CircuitSettings, inputs: Tensor, weights: Tensor) -> Tensor:
        observed = self.circuit.observed
        if settings.backend not in OWN_ENGINES:
            from qeegnet.quantum.devices import run_on_device

            outputs, error = run_on_device(self.circuit, settings, inputs, weights.flatten()), settings.readout_error
            if observed is None:
                return noise.misread(outputs, error)
            return outputs * outputs.new_tensor([(1 - 2 * error) ** len(wires) for wires in observed])

        compiled = settings.backend == "auto" and settings.gradient != "backprop" and kernels_serve(inputs, weights)
        if observed and not (settings.shots or settings.readout_error or settings.depolarising or settings.damping):
            return (
                _compiled_engine()(self.circuit, inputs, weights)
                if compiled
                else self.simulator(inputs, weights.flatten())
            )
        if settings.gate_noise:
            circuit = self.circuit
            if circuit.amplitude:
                circuit, inputs = with_preparation(circuit), preparation_angles(inputs)
            probabilities = noise.noisy_probabilities(
                circuit, inputs, weights.flatten(), settings.depolarising, settings.damping
            )
        elif compiled:
            probabilities = probabilities_of(_compiled_engine()(self.state_circuit, inputs, weights), settings.n_qubits)
        else:
            probabilities = self.simulator.probabilities(inputs, weights.flatten())
        probabilities = noise.misread(probabilities, settings.readout_error)
        if settings.shots:
            probabilities = noise.sampled(probabilities, settings.shots)
        return noise.expectations(probabilities, observed) if observed else probabilities

    def approve(self, n_trained: int, n_evaluated: int) -> None:
        """Ask once for all that a remote device will be given: so many inputs with gradients, and so many without."""
        settings = self.settings
        circuit = (
            with_preparation(self.circuit)
            if self.circuit.amplitude and remote.is_remote(settings.backend)
            else self.circuit
        )
        each = remote.executions(settings, sum(gate.angle.source != "pi" for gate in circuit.gates), training=True)
        remote.approve(settings, n_trained * each * (not settings.ideal_training) + n_evaluated)

    def require_memory(self, n_circuits: int, device: torch.device) -> None:
        """Refuse a qubit count whose states cannot fit when `n_circuits` are trained at once."""
        available = torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else None
        needed = max(_bytes(self.training_settings, n_circuits, device, True), _bytes(self.settings, 1, device, False))
        fix = "Each qubit doubles it, or with gate noise quadruples it: lower model.head.n_qubits."
        require_memory(needed, f"Simulating {self.settings.n_qubits} qubits", fix, available)

    def extra_repr(self) -> str:
        names = ["n_qubits", "n_layers", *sorted(self.settings.changed() - {"n_qubits", "n_layers"})]
        return ", ".join(f"{name}={getattr(self.settings, name)!r}" for name in names)


def _bytes(settings: CircuitSettings, n_circuits: int, device: torch.device, training: bool) -> float:
    """Roughly, the memory of a pass. Autograd keeps a state per gate or stage; adjoint methods keep a few."""
    n, backend = settings.n_qubits, settings.backend
    n_gates = 2 * n * (1 + settings.weight_shape[0]) if training else 2
    if settings.gate_noise or backend == "default.mixed":
        return 16 * n_circuits * n_gates * 4.0**n
    if remote.is_remote(backend):
        return 64 * 2.0 ** (n / 2)
    whole_states = (
        settings.shots or settings.readout_error or settings.readout == "probabilities" or settings.n_inputs > n
    )
    if backend == "auto" and device.type == "cpu":
        real = settings.ansatz in ("ring", "real_amplitudes") and settings.encoding in ("angle", "ladder", "amplitude")
        registers = 2 * min(torch.get_num_threads(), -(-n_circuits // 16))
        return (64 * registers + 32 * n_circuits * bool(whole_states)) * 2.0 ** (n + (not real))
    if backend in OWN_ENGINES:
        return 4 * n_circuits * (3 + n_gates // 8) * 2.0**n
    return 16 * (n_circuits * n_gates if backend == "default.qubit" else n + 2) * 2.0**n
