"""A network's answer to fixed noise. A checkpoint keeps it, so that loading can tell whether it built the same network.

Weights alone cannot say: a hook, an overridden `forward` or another argument of the user's class changes none of them.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from qeegnet.models.shape import Shape
from qeegnet.quantum.finding import circuit_layers, evaluating

_TOLERANCES = {True: 1e-3, False: 2e-2}  # of the logits' size, on a CPU and elsewhere: GPUs multiply less exactly


def probe(network: nn.Module, shape: Shape, run: Callable[[Tensor], Tensor] | None = None) -> dict[str, Any] | None:
    """None if the answer is random, or would come from a quantum device. `run` stands in for calling the network."""
    circuits = [layer.effective_settings for layer in circuit_layers(network).values()]
    if any(
        circuit.shots or not (circuit.is_on_own_engine or circuit.backend == "default.qubit") for circuit in circuits
    ):
        return None
    weight = next(network.parameters(), torch.empty(0))
    noise = torch.randn(2, shape.n_chans, shape.n_times, generator=torch.Generator().manual_seed(0)).to(weight)
    with evaluating(network), torch.random.fork_rng([]):
        first, second = ((run or network)(noise.clone()).float().cpu() for _ in range(2))
    return {"logits": first, "on_cpu": weight.is_cpu} if torch.equal(first, second) else None


def answers_alike(network: nn.Module, shape: Shape, stored: Mapping[str, Any] | None) -> bool:
    """True where there is nothing to compare."""
    if stored is None or (found := probe(network, shape)) is None:
        return True
    expected = stored["logits"]
    tolerance = _TOLERANCES[stored["on_cpu"] and found["on_cpu"]] * float(expected.abs().max())
    return found["logits"].shape == expected.shape and torch.allclose(found["logits"], expected, 0, tolerance)
