"""Gradients as a device gives them: from runs of the circuit at shifted angles, each with its own shots."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qeegnet.quantum.circuit import Angle, Circuit, Gate
from qeegnet.quantum.family import CircuitSettings

_MOST_VALUES = 2**22  # of angles or probabilities, in one run of shifted rows
# Shifts, and the factor of the difference between each and its negative. A controlled rotation has two frequencies.
_RULE = ((math.pi / 2, 0.5),)
_CONTROLLED_RULE = ((math.pi / 2, (2 + math.sqrt(2)) / 8), (3 * math.pi / 2, (math.sqrt(2) - 2) / 8))


def is_training(inputs: Tensor, weights: Tensor) -> bool:
    return torch.is_grad_enabled() and (inputs.requires_grad or weights.requires_grad)


def spsa_step(settings: CircuitSettings) -> float:
    return 0.1 if settings.shots else 0.01


def by_angles(circuit: Circuit) -> tuple[Circuit, list[Gate]]:
    """The circuit with an input of its own for each rotation that is turned, and those rotations as they were."""
    turned: list[Gate] = []

    def freed(gate: Gate) -> Gate:
        if gate.parts or not gate.is_turned:
            return gate._replace(parts=tuple(map(freed, gate.parts)))
        turned.append(gate)
        return gate._replace(angle=Angle("input", len(turned) - 1))

    return replace(circuit, gates=tuple(map(freed, circuit.gates))), turned


def with_shifted_gradients(
    run: Callable[[Tensor], Tensor],
    turned: list[Gate],
    inputs: Tensor,
    weights: Tensor,
    settings: CircuitSettings,
    n_qubits: int,
) -> Tensor:
    """`run` takes rows of the angles of `turned`."""
    places = [gate.angle.place(inputs.shape[1], weights.numel()) for gate in turned]
    values = torch.cat([inputs, weights.flatten().expand(len(inputs), -1)], 1)
    angles = values[:, places] * inputs.new_tensor([gate.angle.scale for gate in turned])
    is_trained = {"input": inputs.requires_grad, "weight": weights.requires_grad}
    trained = {place: gate for place, gate in enumerate(turned) if is_trained[gate.angle.source]}
    n_at_once = max(1, _MOST_VALUES // max(1, len(inputs) * max(len(turned), 2**n_qubits)))
    return _Shifted.apply(angles, run, lambda: _shifts(trained, len(turned), settings, n_at_once))


def _shifts(
    trained: dict[int, Gate], n_angles: int, settings: CircuitSettings, n_at_once: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Some shifts of all angles, and what the difference across each adds to each angle's derivative."""
    if settings.gradient == "spsa":  # one direction serves the whole batch
        direction = torch.zeros(1, n_angles, dtype=torch.float64)
        direction[0, list(trained)] = 2 * torch.randint(2, (len(trained),), dtype=torch.float64) - 1
        yield direction * spsa_step(settings), direction / (2 * spsa_step(settings))
        return
    terms = [
        (place, *term)
        for place, gate in trained.items()
        for term in (_CONTROLLED_RULE if gate.name.startswith("C") else _RULE)
    ]
    for some in torch.tensor(terms, dtype=torch.float64).split(n_at_once) if terms else ():
        chosen = torch.nn.functional.one_hot(some[:, 0].long(), n_angles)
        yield chosen * some[:, 1:2], chosen * some[:, 2:]


class _Shifted(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, angles: Tensor, run: Callable[[Tensor], Tensor], shifts: Any) -> Tensor:
        ctx.run, ctx.shifts = run, shifts
        ctx.save_for_backward(angles)
        return run(angles.detach())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        angles = ctx.saved_tensors[0].detach()
        total = torch.zeros_like(angles)
        for pair in ctx.shifts():
            shifts, factors = (table.to(angles.dtype).to(angles.device) for table in pair)
            shifted = angles + torch.stack([shifts, -shifts])[:, :, None]
            up, down = ctx.run(shifted.flatten(0, 2)).unflatten(0, shifted.shape[:3])
            total = total + ((up - down) * grad).sum(2).T @ factors
        return total, None, None
