"""What a circuit can do over random weights (Sim et al. 2019; McClean et al. 2018), and what a trained one does."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qeegnet.quantum.circuit import Circuit, primitives, unit_rows
from qeegnet.quantum.compiled.function import run_compiled
from qeegnet.quantum.description import Description
from qeegnet.quantum.formulas import PlainFormulas

MOST_QUBITS = 12  # for whole states
Examples = tuple[Tensor, Tensor]  # rows of a circuit's inputs, and of its outputs


def states(circuit: Circuit, inputs: Tensor, weights: Tensor) -> Tensor:
    """The final complex amplitudes, (batch, 2^n), up to a global phase."""
    parts = run_compiled(replace(circuit, observed=None), inputs, weights).unflatten(1, (-1, 2**circuit.n_qubits))
    return torch.complex(parts[:, 0], parts[:, 1] if parts.shape[1] > 1 else torch.zeros_like(parts[:, 0]))


def encoded(description: Description, inputs: Tensor, weights: Tensor) -> Tensor:
    """What the gates take for these inputs. The weights may have a row for each."""
    values = PlainFormulas(description.encoding, inputs.dtype)(inputs, weights)
    return unit_rows(values) if description.normalises else values


def _randomised(subject: Description, n_samples: int, generator: torch.Generator) -> tuple[Circuit, Tensor, Tensor]:
    """The circuit with its weights as further inputs, a draw of all its inputs, and the weights among them."""
    circuit, sizes = primitives(subject.bases()[0].circuit), (subject.n_inputs, subject.encoding.n_weights)
    inputs, weights = (2 * math.pi * torch.rand(n_samples, n, generator=generator) for n in sizes)
    inputs = encoded(subject, inputs - math.pi, weights.requires_grad_(torch.is_grad_enabled()))
    gates = tuple(
        gate._replace(angle=gate.angle._replace(source="input", slot=gate.angle.slot + inputs.shape[1]))
        if gate.angle.source == "weight"
        else gate
        for gate in circuit.gates
    )
    return replace(circuit, gates=gates), torch.cat([inputs, weights], 1), weights


@torch.no_grad()
def random_states(subject: Description, n_samples: int, generator: torch.Generator) -> Tensor:
    circuit, values, _ = _randomised(subject, n_samples, generator)
    return states(circuit, values, torch.empty(0))


def expressibility(first: Tensor, second: Tensor, n_bins: int = 75) -> float:
    """The KL divergence of pairs' fidelities from those of Haar-random states. Lower is more expressive."""
    fidelities = (first.conj() * second).sum(1).abs().square().clamp(max=1).numpy()
    counts, edges = np.histogram(fidelities, n_bins, (0, 1))
    power, seen = first.shape[1] - 1, counts > 0
    # The Haar share of a bin is (1 - low)^power - (1 - high)^power, in logarithms as it soon underflows.
    log_haar = power * np.log1p(-edges[:-1]) + np.log1p(-(((1 - edges[1:]) / (1 - edges[:-1])) ** power))
    shares = counts[seen] / counts.sum()
    return float(shares @ (np.log(shares) - log_haar[seen]))


def entangling_capability(amplitudes: Tensor) -> float:
    """The mean Meyer-Wallach measure: 0 for product states, 1 when every qubit is maximally mixed."""
    purities = []
    for wire in range(amplitudes.shape[1].bit_length() - 1):
        halves = amplitudes.unflatten(1, (2**wire, 2, -1))
        purities.append(torch.einsum("blir,bljr->bij", halves, halves.conj()).abs().square().sum((1, 2)).mean())
    return max(0.0, 2 * (1 - float(torch.stack(purities).mean())))


@torch.enable_grad()
def gradient_variance(subject: Description, n_samples: int, generator: torch.Generator) -> float:
    """The variance of the first output's derivative, averaged over the weights. It vanishes on a barren plateau."""
    circuit, values, weights = _randomised(subject, n_samples, generator)
    outputs = run_compiled(circuit, values, torch.empty(0))
    first = outputs[:, 0] if circuit.observed else outputs[:, :: 2**circuit.n_qubits].square()
    (gradients,) = torch.autograd.grad(first.sum(), weights)
    return float(gradients.var(0).mean())


class Surrogate(nn.Module):
    """A small classical network that learns a circuit's outputs: a linear map, plus one hidden layer of tanh.

    It starts as the best linear map.
    """

    def __init__(self, rows: Tensor, outputs: Tensor, n_hidden: int = 32) -> None:
        super().__init__()
        self.centres = rows.mean(0), outputs.mean(0)
        self.spreads = rows.std(0, correction=0) + 1e-6, outputs.var(0, correction=0).mean().sqrt() + 1e-6
        rows, outputs = (rows - self.centres[0]) / self.spreads[0], (outputs - self.centres[1]) / self.spreads[1]
        start = torch.randn(rows.shape[1] + 1, n_hidden, generator=torch.Generator().manual_seed(0))
        self.hidden = nn.Parameter(start / len(start) ** 0.5)  # with its bias as the last row
        self.output = nn.Parameter(torch.zeros(n_hidden + 1, outputs.shape[1]))
        self.linear = nn.Parameter((torch.linalg.pinv(rows, rtol=1e-5) @ outputs).contiguous())

    def forward(self, rows: Tensor, *_: Any) -> Tensor:
        rows = (rows - self.centres[0]) / self.spreads[0]
        hidden = torch.addmm(self.hidden[-1], rows, self.hidden[:-1]).tanh()
        return self.centres[1] + self.spreads[1] * (rows @ self.linear + hidden @ self.output[:-1] + self.output[-1])

    @torch.enable_grad()
    def learn(self, rows: Tensor, outputs: Tensor) -> None:
        optimiser = torch.optim.LBFGS(self.parameters(), max_iter=150, history_size=10, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimiser.zero_grad()
            (error := ((self(rows) - outputs) / self.spreads[1]).square().mean()).backward()
            return error

        optimiser.step(loss)


def _explained(guessed: Tensor, outputs: Tensor) -> float | None:
    """R squared, over all outputs together. None if they do not vary."""
    variance = float(outputs.var(0, correction=0).mean())
    share = 1 - float((guessed - outputs).square().mean()) / variance if variance > 1e-12 else math.nan
    return share if math.isfinite(share) else None


@torch.no_grad()
def of_trained(
    subject: Description | None, weights: Tensor, learning: Examples, judging: Examples
) -> tuple[dict[str, Any], Surrogate]:
    """Findings on the rows for `judging`, and a surrogate that has seen only those for `learning`."""
    rows, outputs = judging
    surrogate = Surrogate(*learning)
    linear = surrogate(rows)
    surrogate.learn(*learning)
    found: dict[str, Any] = {
        "entanglement": None,
        "input_angles": None,  # from the 1st to the 99th percentile, in radians
        "linear_r2": _explained(linear, outputs),
        "surrogate_r2": _explained(surrogate(rows), outputs),
        "surrogate_weights": sum(parameter.numel() for parameter in surrogate.parameters()),
    }
    if subject is not None:
        circuit, values = primitives(subject.circuit), encoded(subject, rows, weights)
        turns = {(gate.angle.slot, gate.angle.scale) for gate in circuit.gates if gate.angle.source == "input"}
        if turns:
            angles = torch.stack([scale * values[:, slot] for slot, scale in turns]).numpy()
            found["input_angles"] = np.quantile(angles, [0.01, 0.99]).tolist()
        if circuit.n_qubits <= MOST_QUBITS and not circuit.is_mixed:
            found["entanglement"] = entangling_capability(states(circuit, values[:512], weights))
    return found, surrogate
