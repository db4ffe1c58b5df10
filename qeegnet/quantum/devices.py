"""Runs circuits on PennyLane devices, IBM's among them."""

import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from importlib.util import find_spec
from typing import Any

import pennylane as qml
import torch
from torch import Tensor

from qeegnet.errors import InputError, first_line, suggest
from qeegnet.quantum import remote
from qeegnet.quantum.circuit import Circuit
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.preparation import preparation_angles, with_preparation

_EXTRAS = {"lightning.gpu": "gpu", "qiskit.": "ibm", "ibm:": "ibm"}
_SEEDED = ("default.qubit", "default.mixed", "lightning.qubit")


def require_device(settings: CircuitSettings) -> None:
    """Check all that can be checked without contacting anyone."""
    name = settings.backend
    if not (find_spec("pennylane_qiskit") if name.startswith("ibm:") else name in qml.plugin_devices):
        extra = next((extra for prefix, extra in _EXTRAS.items() if name.startswith(prefix)), None)
        fix = (
            f'In the qeegnet checkout, run: pip install ".[{extra}]"'
            if extra
            else suggest(name, ["auto", *qml.plugin_devices])
        )
        raise InputError(f'model.head.backend: "{name}" is not available. {fix}')
    if name.startswith(("ibm:", "qiskit.")) and not settings.shots:
        raise InputError(f"model.head.backend={name} measures. Say how often, such as model.head.shots=1024.")
    if settings.gate_noise and name != "default.mixed":
        raise InputError(f"{name} cannot add gate noise. Use model.head.backend=auto or default.mixed.")
    if not remote.is_remote(name):
        open_device(name, settings.n_qubits)


# Kept out of the layer, because a used Lightning device cannot be copied or pickled.
@lru_cache(maxsize=4)
def open_device(name: str, n_qubits: int) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if name.startswith("ibm:"):
                return qml.device(
                    "qiskit.remote", wires=n_qubits, backend=_ibm_backend(name.removeprefix("ibm:"), n_qubits)
                )
            return qml.device(name, wires=n_qubits)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f'model.head.backend: "{name}" is not available ({first_line(error)}). Check its set-up.'
        ) from error


def _ibm_backend(name: str, n_qubits: int) -> Any:
    """A machine of the user's saved IBM account, or Aer with the noise of a fake one."""
    from qiskit_aer import AerSimulator
    from qiskit_ibm_runtime import QiskitRuntimeService, fake_provider

    fakes = {kind.backend_name: kind for kind in vars(fake_provider).values() if hasattr(kind, "backend_name")}
    if name.startswith("fake_") and name not in fakes:
        raise InputError(f'model.head.backend: there is no "{name}". {suggest(name, fakes)}')
    backend = fakes[name]() if name in fakes else QiskitRuntimeService().backend(name)
    if backend.num_qubits < n_qubits:
        raise InputError(f"{name} has {backend.num_qubits} qubits, and the circuit {n_qubits}. Choose a larger device.")
    return AerSimulator.from_backend(backend) if name in fakes else backend


def queue(circuit: Circuit, settings: CircuitSettings, inputs: Any, weights: Any) -> Any:
    """The circuit as a PennyLane function."""
    if circuit.amplitude:
        qml.StatePrep(inputs, range(circuit.n_qubits), validate_norm=False)
    for gate in circuit.gates:
        source, slot, scale = gate.angle
        angle = torch.pi if source == "pi" else (inputs if source == "input" else weights)[..., slot]
        getattr(qml, gate.name)(*[angle if scale == 1 else angle * scale] * gate.has_angle, wires=gate.wires)
        for wire in gate.wires if settings.gate_noise else ():
            qml.DepolarizingChannel(settings.depolarising, wire)
            qml.AmplitudeDamping(settings.damping, wire)
    if circuit.observed is None:
        return qml.probs(range(circuit.n_qubits))
    return [qml.expval(qml.prod(*map(qml.Z, wires))) for wires in circuit.observed]


def run_on_device(circuit: Circuit, settings: CircuitSettings, inputs: Tensor, weights: Tensor) -> Tensor:
    """(batch, inputs), (weights,) -> (batch, observed), or the basis states' probabilities."""
    if circuit.amplitude and not (_backpropagates(settings) and not settings.gate_noise):
        circuit, inputs = with_preparation(circuit), preparation_angles(inputs)
    n_angles = sum(gate.angle.source != "pi" for gate in circuit.gates)
    return run_function(partial(queue, circuit, settings), settings, inputs, weights, n_angles)


def _backpropagates(settings: CircuitSettings) -> bool:
    return (
        settings.backend in ("default.qubit", "default.mixed")
        and settings.gradient in ("auto", "backprop")
        and not settings.shots
    )


def run_function(
    function: Callable[..., Any], settings: CircuitSettings, inputs: Tensor, weights: Tensor, n_angles: int
) -> Tensor:
    """Any PennyLane function of a batch of inputs and the weights."""
    training = torch.is_grad_enabled() and (inputs.requires_grad or weights.requires_grad)
    remote.spend(settings, len(inputs) * remote.executions(settings, n_angles, training))
    seed = int(torch.randint(2**31, ())) if settings.shots or settings.gradient == "spsa" else None
    device = open_device(settings.backend, settings.n_qubits)
    if settings.shots and settings.backend in _SEEDED:
        device = qml.device(settings.backend, wires=settings.n_qubits, seed=seed)
    method = {"auto": "best", "parameter_shift": "parameter-shift"}.get(settings.gradient, settings.gradient)
    options = {"sampler_rng": seed, "h": 0.1 if settings.shots else 0.01} if method == "spsa" else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            node = qml.QNode(
                lambda *arguments: function(*arguments), device, "torch", method if training else None,
                shots=settings.shots, gradient_kwargs=options if training else {},
            )  # fmt: skip
            if not _backpropagates(settings):
                node = qml.transforms.broadcast_expand(node)  # shift rules cannot differentiate a batch
            results = node(inputs.double(), weights.double())
    except (qml.exceptions.QuantumFunctionError, qml.exceptions.DeviceError) as error:
        raise InputError(
            f"{settings.backend} cannot run this circuit ({first_line(error)}). "
            "Change model.head.backend, .gradient or .shots."
        ) from error
    results = results if isinstance(results, list | tuple) else [results]
    return torch.cat([torch.as_tensor(result).reshape(len(inputs), -1) for result in results], 1).to(inputs)
