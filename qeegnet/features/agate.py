"""The A-Gate: two qubits per channel, coupled across the channels, and one ancilla."""

import numpy as np
import torch

from qeegnet.features.phase import AGateInputs
from qeegnet.memory import require_memory
from qeegnet.quantum.circuit import Angle, Circuit, Gate
from qeegnet.quantum.compiled.function import run_compiled


def channel_gates(channel: int) -> list[Gate]:
    """On qubits E = 2 channel and I = E + 1, from the channel's inputs a, b and c. RZ stands for the phase gate."""
    e, i, (a, b, c) = 2 * channel, 2 * channel + 1, range(3 * channel, 3 * channel + 3)
    gates = []
    for wire, rotation, slot in ((e, "RX", a), (i, "RY", c)):
        h, phase = Gate("H", (wire,)), Gate("RZ", (wire,), Angle("input", b))
        gates += [h, phase, Gate(rotation, (wire,), Angle("input", slot, 2)), phase, h]
    return [*gates, Gate("CRY", (e, i), Angle("pi", scale=0.25)), Gate("CRZ", (i, e), Angle("pi", scale=0.25))]


def agate_circuit(n_chans: int, entangled: bool = True) -> Circuit:
    """Every qubit is read, as the ancilla alone ignores c and every second channel."""
    ancilla = 2 * n_chans
    gates = [gate for channel in range(n_chans) for gate in channel_gates(channel)]
    gates += [Gate("CNOT", (wire, wire + 2)) for first in (0, 1) for wire in range(first, ancilla - 2, 2)]
    gates += [
        Gate("H", (ancilla,)),
        *(Gate("CZ", (ancilla, wire)) for wire in range(0, ancilla, 2)),
        Gate("H", (ancilla,)),
    ]
    kept = tuple(gate for gate in gates if entangled or len(gate.wires) == 1)
    return Circuit(ancilla + 1, kept, tuple((wire,) for wire in range(ancilla + 1)))


def agate_expectations(inputs: np.ndarray, entangled: bool = True) -> np.ndarray:
    """(trials, 3 chans) -> <Z> of (trials, 2 chans + 1) qubits, the ancilla last."""
    n_chans = inputs.shape[1] // 3
    fix = "It takes two qubits per channel: choose about eight with data.channels."
    require_memory(
        64 * torch.get_num_threads() * 4.0 ** min(n_chans + 1, 200), f"The A-Gate on {n_chans} channels", fix
    )
    return (
        run_compiled(agate_circuit(n_chans, entangled), torch.tensor(inputs, dtype=torch.float32), torch.empty(0))
        .double()
        .numpy()
    )


class AGate(AGateInputs):
    """The outputs of the A-Gate, a fixed circuit with two qubits per channel and one extra qubit.

    It encodes `AGateInputs`, couples neighbouring channels, and measures <Z> of every qubit: from
    (trials, chans, times) to (trials, 2 * chans + 1). docs/methods/agate.md gives its gates.

    Parameters
    ----------
    entangled : bool
        False leaves out every gate on two qubits, as a control.

    Examples
    --------
    >>> AGate().fit_transform(np.random.default_rng(0).normal(size=(5, 3, 256))).shape
    (5, 7)
    """

    def __init__(self, entangled: bool = True) -> None:
        self.entangled = entangled

    def finish(self, moments: np.ndarray) -> np.ndarray:
        return agate_expectations(super().finish(moments), self.entangled)
