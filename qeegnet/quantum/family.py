"""The circuits that settings can describe."""

from pydantic import Field

from qeegnet.quantum.circuit import Angle, Circuit, Gate
from qeegnet.schema import Settings


class CircuitSettings(Settings):
    n_qubits: int = Field(4, ge=1, le=200, description="qubits of the circuit")
    n_layers: int = Field(2, ge=1, le=1000, description="layers of trainable gates")
    backend: str = Field("auto", description="our own `auto` or `torch`, or the name of a PennyLane device")


def build_circuit(settings: CircuitSettings) -> Circuit:
    """The paper's circuit: RY(x), layers of a CNOT ring and trainable RY, and <Z> on every qubit."""
    n = settings.n_qubits
    gates = [Gate("RY", (q,), Angle("input", q)) for q in range(n)]
    for layer in range(settings.n_layers):
        gates += [Gate("CNOT", (q, (q + 1) % n)) for q in range(n) if n > 1]
        gates += [Gate("RY", (q,), Angle("weight", layer * n + q)) for q in range(n)]
    return Circuit(n, tuple(gates), tuple((q,) for q in range(n)))
