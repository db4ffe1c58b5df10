"""Runs circuits on PennyLane devices, IBM's among them."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from qeegnet.errors import ForeignError, InputError, first_line, foreign_call, suggest
from qeegnet.quantum import remote
from qeegnet.quantum.circuit import Circuit, n_angles
from qeegnet.quantum.family import GPU_BACKEND, CircuitSettings
from qeegnet.quantum.gradients import is_training, spsa_step
from qeegnet.quantum.preparation import preparation_inputs, with_preparation

_EXTRAS = {"lightning.gpu": "gpu", "qiskit.": "ibm", "ibm:": "ibm"}
_SEEDED = ("default.qubit", "default.mixed", "lightning.qubit", "lightning.gpu", "lightning.kokkos")


def require_device(settings: CircuitSettings) -> None:
    """Check all that can be checked without contacting anyone."""
    name = settings.backend
    if not (find_spec("qiskit_ibm_runtime") if name.startswith("ibm:") else name in qml.plugin_devices):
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
    if not remote.is_remote(name) and name != GPU_BACKEND:
        open_device(name, tuple(range(settings.n_qubits)))


# Kept out of the layer, because a used Lightning device cannot be copied or pickled.
@lru_cache(maxsize=4)
def open_device(name: str, wires: tuple[Any, ...] | None) -> Any:
    try:
        with warnings.catch_warnings(), foreign_call():
            warnings.simplefilter("ignore")
            if name.startswith("ibm:"):
                from qeegnet.quantum.ibm import IBMDevice, open_backend

                return IBMDevice(open_backend(name.removeprefix("ibm:"), len(wires or ())), wires)
            return qml.device(name, wires=wires)
    except ForeignError as error:
        raise InputError(
            f'model.head.backend: "{name}" is not available ({first_line(error)}). Check its set-up.'
        ) from error


def queue(circuit: Circuit, settings: CircuitSettings, inputs: Any, weights: Any) -> Any:
    """The circuit as a PennyLane function."""
    if circuit.amplitude:
        qml.StatePrep(inputs[..., : 2**circuit.n_qubits], range(circuit.n_qubits), validate_norm=False)
    for gate in circuit.gates:
        for part in gate.parts or [gate]:
            source, slot, scale = part.angle
            angle = torch.pi if source == "pi" else (inputs if source == "input" else weights)[..., slot]
            angles = [angle if scale == 1 else angle * scale] if part.has_angle else []
            if part.channel:
                qml.QubitChannel(_kraus_matrices(*part.channel), part.wires)
            elif part.name.startswith("R") and len(part.wires) > 1:
                qml.PauliRot(*angles, part.name[1:], part.wires)
            else:
                getattr(qml, part.name)(*angles, wires=part.wires)
        for wire in settings.noise.wires_of(gate):
            qml.DepolarizingChannel(settings.noise.depolarising_of(gate), wire)
            qml.AmplitudeDamping(settings.damping, wire)
            if settings.dephasing:
                qml.PhaseDamping(settings.dephasing, wire)
    if circuit.observed is None:
        return qml.probs(range(circuit.n_qubits))
    return [qml.expval(qml.prod(*map(qml.Z, wires))) for wires in circuit.observed]


def _kraus_matrices(x: float, y: float, z: float, shift: float) -> list[np.ndarray]:
    """From the eigenvectors of the channel's Choi matrix."""
    choi = np.diag([1 + z + shift, 1 - z + shift, 1 - z - shift, 1 + z - shift]) + np.fliplr(
        np.diag([x + y, x - y, x - y, x + y])
    )
    values, vectors = np.linalg.eigh(choi / 2)
    return list((vectors * np.sqrt(values.clip(0))).T.reshape(4, 2, 2).astype(complex))


def run_on_device(
    circuits: Sequence[Circuit], settings: CircuitSettings, inputs: Tensor, weights: Tensor
) -> list[Tensor]:
    """For each circuit, (batch, observed) or the basis states' probabilities. They go to the device as one batch."""
    training, like = is_training(inputs, weights), inputs
    inputs, weights = inputs.cpu().double(), weights.cpu().double()  # where PennyLane keeps its state
    if circuits[0].amplitude and (settings.gate_noise or not backpropagates(settings)):
        circuits, inputs = list(map(with_preparation, circuits)), preparation_inputs(circuits[0], inputs)
    each = sum(remote.executions(settings, n_angles(circuit), training) for circuit in circuits)
    remote.spend(remote.bill_for(settings, len(inputs) * each))

    with explaining(settings):
        tapes = [qml.tape.make_qscript(queue, settings.shots)(one, settings, inputs, weights) for one in circuits]
        for tape in tapes:
            tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(trainable_only=False))
        pipeline = qml.CompilePipeline()
        if not backpropagates(settings):
            pipeline.add_transform(qml.transforms.broadcast_expand)  # shift rules cannot differentiate a batch
        options = execution_options(settings, tuple(range(circuits[0].n_qubits)), training)
        # Lightning has no one way to differentiate both expectations and probabilities.
        batches = [[tape] for tape in tapes] if settings.backend.startswith("lightning.") else [tapes]
        run = partial(qml.execute, interface="torch", transform_program=pipeline, **options)
        results = [result for batch in batches for result in run(batch)]

    outputs = []
    for tape, result in zip(tapes, results, strict=True):
        parts = result if len(tape.measurements) > 1 else [result]
        columns = torch.cat([torch.as_tensor(part).reshape(tape.batch_size or 1, -1) for part in parts], 1)
        outputs.append(columns.to(like.dtype).to(like.device).expand(len(like), -1))
    return outputs


def backpropagates(settings: CircuitSettings) -> bool:
    return (
        settings.backend in ("default.qubit", "default.mixed")
        and settings.gradient in ("auto", "backprop")
        and not settings.shots
    )


def execution_options(settings: CircuitSettings, wires: tuple[Any, ...] | None, training: bool) -> dict[str, Any]:
    """The device and the way to differentiate, as a QNode takes them. Their random numbers follow torch's seed."""
    seed = int(torch.randint(2**31, ())) if settings.shots or settings.gradient == "spsa" else None
    device = open_device(settings.backend, wires)
    if settings.shots and settings.backend in _SEEDED:
        device = qml.device(settings.backend, wires=wires, seed=seed)
    elif settings.backend.startswith("ibm:"):
        device.seed = seed
    method = {"auto": "best", "parameter_shift": "parameter-shift"}.get(settings.gradient, settings.gradient)
    options = {"sampler_rng": seed, "h": spsa_step(settings)} if method == "spsa" else {}
    return {
        "device": device,
        "diff_method": method if training else None,
        "gradient_kwargs": options if training else {},
    }


@contextmanager
def explaining(settings: CircuitSettings) -> Iterator[None]:
    """Turns a device's refusal into our error, and silences PennyLane's warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (qml.exceptions.QuantumFunctionError, qml.exceptions.DeviceError) as error:
        raise InputError(
            f"{settings.backend} cannot run this circuit ({first_line(error)}). "
            "Change model.head.backend, .gradient or .shots."
        ) from error
