"""A trainable circuit as a torch module."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from qeegnet.kernels import kernels_serve
from qeegnet.memory import require_memory
from qeegnet.precision import without_autocast
from qeegnet.quantum.family import CircuitSettings, build_circuit
from qeegnet.quantum.simulator import Simulator

OWN_ENGINES = ("auto", "torch")


@cache
def _compiled_engine() -> Callable[..., Tensor]:
    from qeegnet.quantum.compiled.function import run_compiled  # imports numba

    return run_compiled


class QuantumLayer(nn.Module):
    """Maps angles of shape (..., n_qubits) to <Z> of every qubit, by the circuit of QEEGNet.

    Input i is encoded as RY(x_i) on qubit i. Each layer is a ring of CNOTs, i -> i + 1, then one
    trainable RY per qubit. `weight`, of shape (n_layers, n_qubits), starts uniform in [0, 2 pi).
    `backend` is "auto" (compiled kernels on a CPU, plain torch elsewhere), "torch", or the name of
    a PennyLane device.
    """

    def __init__(self, n_qubits: int = 4, n_layers: int = 2, backend: str = "auto", **options: Any) -> None:
        super().__init__()
        self.settings = CircuitSettings.parse(dict(n_qubits=n_qubits, n_layers=n_layers, backend=backend, **options))
        self.require_memory(1, torch.device("cpu"))
        self.circuit = build_circuit(self.settings)
        self.weight = nn.Parameter(2 * math.pi * torch.rand(n_layers, n_qubits))
        self.simulator = Simulator(self.circuit)
        if backend not in OWN_ENGINES:
            from qeegnet.quantum.devices import open_device

            open_device(backend, n_qubits)

    def forward(self, inputs: Tensor) -> Tensor:
        n_inputs = self.settings.n_qubits
        if inputs.shape[-1] != n_inputs:
            raise ValueError(f"The circuit takes {n_inputs} inputs on the last axis, not shape {tuple(inputs.shape)}.")
        rows, weight = inputs if inputs.ndim == 2 else inputs.reshape(-1, n_inputs), self.weight
        if self.settings.backend == "auto" and kernels_serve(rows, weight):
            outputs = _compiled_engine()(self.circuit, rows, weight)
        else:
            # Half precision cannot hold a state vector, so the circuit steps out of autocast.
            dtype = torch.float64 if torch.float64 in (rows.dtype, weight.dtype) else torch.float32
            with without_autocast(rows):
                outputs = self._run(rows.to(dtype), weight.flatten().to(dtype))
        return outputs if inputs.ndim == 2 else outputs.reshape(*inputs.shape[:-1], outputs.shape[-1])

    def _run(self, inputs: Tensor, weights: Tensor) -> Tensor:
        if self.settings.backend in OWN_ENGINES:
            return self.simulator(inputs, weights)
        from qeegnet.quantum.devices import run_on_device

        return run_on_device(self.circuit, self.settings.backend, inputs, weights)

    def require_memory(self, n_circuits: int, device: torch.device) -> None:
        """Refuse a qubit count whose states cannot fit when `n_circuits` are trained at once."""
        n_qubits, n_layers, backend = self.settings.n_qubits, self.settings.n_layers, self.settings.backend
        if backend == "auto" and device.type == "cpu":
            per_amplitude = 2 * 64 * min(torch.get_num_threads(), -(-n_circuits // 16))  # two registers per thread
        elif backend in OWN_ENGINES:
            per_amplitude = 4 * n_circuits * (3 + n_layers * (1 + n_qubits // 5))  # autograd keeps every stage
        elif backend == "default.qubit":
            per_amplitude = 16 * n_circuits * 2 * n_qubits * (1 + n_layers)
        else:
            per_amplitude = 16 * (n_qubits + 2)  # one circuit at a time
        available = torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else None
        fix = "Each qubit doubles it: lower model.head.n_qubits."
        require_memory(per_amplitude * 2.0**n_qubits, f"Simulating {n_qubits} qubits", fix, available)

    def extra_repr(self) -> str:
        return (
            f"n_qubits={self.settings.n_qubits}, n_layers={self.settings.n_layers}, backend={self.settings.backend!r}"
        )
