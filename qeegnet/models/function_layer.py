"""The user's own PennyLane function, in the place of a built-in circuit."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from qeegnet.errors import InputError, first_line
from qeegnet.quantum import remote
from qeegnet.quantum.family import CircuitSettings


class FunctionLayer(nn.Module):
    """A PennyLane function of `inputs` (batch, n_qubits) and `weights`, in the place of a QuantumLayer.

    The weights have the function's attribute `weight_shape`, or else (n_layers, n_qubits).
    """

    def __init__(self, function: Callable[..., Any], settings: CircuitSettings) -> None:
        super().__init__()
        from qeegnet.quantum.devices import require_device

        if settings.gate_noise or settings.readout_error:
            raise InputError(
                "Noise settings apply to the built-in circuits. Put channels in your function, on default.mixed."
            )
        self.function = getattr(function, "func", function)  # a QNode's own device gives way to the back end
        self.settings = (
            settings.with_changes(backend="default.qubit") if settings.backend in remote.OWN_ENGINES else settings
        )
        self.exact = settings.ideal().with_changes(
            backend="default.mixed" if settings.backend == "default.mixed" else "default.qubit"
        )
        self.training_settings = self.exact if settings.ideal_training else self.settings
        require_device(self.settings)
        self.weight = nn.Parameter(
            2 * math.pi * torch.rand(getattr(function, "weight_shape", (settings.n_layers, settings.n_qubits)))
        )
        self.n_inputs = settings.n_qubits
        self.n_outputs = self._probe()

    @torch.no_grad()
    def _probe(self) -> int:
        """Count the outputs, and catch `inputs[i]`, which takes a sample where a qubit is meant."""
        rows = torch.linspace(0.1, 2, self.n_inputs * (self.n_inputs + 1)).reshape(-1, self.n_inputs)
        try:
            together, alone = self._run(self.exact, rows), self._run(self.exact, rows[[1] * len(rows)])
            if not torch.allclose(together[1], alone[0], atol=1e-5):
                raise ValueError("a sample's output depends on the others")
        except Exception as error:
            raise InputError(
                f"model.head.code fails on a batch ({first_line(error)}). It takes (inputs, weights), reads qubit i "
                "as inputs[..., i], and returns measurements."
            ) from error
        return together.shape[1]

    def _run(self, settings: CircuitSettings, rows: Tensor) -> Tensor:
        from qeegnet.quantum.devices import run_function

        return run_function(self.function, settings, rows, self.weight, self.n_inputs + self.weight.numel())

    def forward(self, inputs: Tensor) -> Tensor:
        settings = self.training_settings if self.training else self.settings
        return self._run(settings, inputs.flatten(0, -2)).unflatten(0, inputs.shape[:-1])
