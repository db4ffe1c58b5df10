"""What circuits would cost on one of IBM's machines. Nothing is sent."""

from collections.abc import Iterator

import numpy as np

from qeegnet.errors import counted
from qeegnet.quantum import remote
from qeegnet.quantum.description import Description
from qeegnet.quantum.engine import Engine
from qeegnet.quantum.family import CircuitSettings
from qeegnet.runs.settings import RunSettings


def transpiled(circuit: Description, settings: CircuitSettings) -> str:
    """A real machine is asked for its layout and its gates."""
    import pennylane as qml

    from qeegnet.quantum import devices

    n_qubits, sent = circuit.circuit.n_qubits, Engine(circuit).sent()
    devices.require_device(settings.with_changes(n_qubits=n_qubits, shots=settings.shots or 1))
    device = devices.open_device(settings.backend, tuple(range(n_qubits)))
    inputs, weights = np.ones(len(circuit.encoding.outputs)), np.ones(circuit.encoding.n_weights)
    tapes = [qml.tape.make_qscript(devices.queue, 1)(one, settings, inputs, weights) for one in sent]
    runs = [run for tape in tapes for run in device.transpiled(tape)]
    depth, n_pairs = max(run.depth() for run in runs), max(run.num_nonlocal_gates() for run in runs)
    bases = f", in the deepest of its {len(runs)} bases" if len(runs) > 1 else ""
    return f"Transpiled for {settings.backend}: depth {depth:,}, {counted(n_pairs, 'two-qubit gate')}{bases}."


def sent_by(settings: RunSettings) -> Iterator[str]:
    """By the fits of a run, and by predicting its test trials."""
    from qeegnet.runs.plan import make_plan

    with remote.counting_fakes():
        plan = make_plan(settings)
        bills = [plan.bill(job) for job in plan.jobs]
        per_trial = plan.fitter.bill_per_trial()
    n_trials = len(plan.data.trials)
    yield f"One fit, with its validation and test, sends up to {_amount(max(bills, key=remote.Bill.total))}."
    if len(bills) > 1:
        yield f"All {len(bills):,} fits send up to {_amount(sum(bills, remote.Bill()))}."
    yield f"Predicting one trial sends {_amount(per_trial)}."
    yield f"Predicting all {n_trials:,} sends {_amount(remote.times(per_trial, n_trials))}."


def _amount(bill: remote.Bill) -> str:
    shots = sum(n_circuits * (device.shots or 0) for device, n_circuits in bill.items())
    return f"{counted(bill.total(), 'circuit')} and {counted(shots, 'shot')}"
