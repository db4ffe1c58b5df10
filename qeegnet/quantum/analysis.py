"""What a circuit can do, over random weights and inputs (Sim et al. 2019; McClean et al. 2018)."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qeegnet.quantum.circuit import Circuit, primitives, unit_rows
from qeegnet.quantum.compiled.function import run_compiled
from qeegnet.quantum.description import Description
from qeegnet.quantum.formulas import PlainFormulas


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
