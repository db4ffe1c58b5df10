"""Gate noise, readout errors and finite shots."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import compress, pairwise, product

import numpy as np
import torch
from torch import Tensor

from qeegnet.quantum.circuit import Circuit, Gate
from qeegnet.quantum.family import GateNoise
from qeegnet.quantum.pauli import Sums, sums_of
from qeegnet.quantum.preparation import with_preparation


def with_noise(circuit: Circuit, noise: GateNoise) -> Circuit:
    """Each wire of each gate is depolarised, damped and dephased. A channel that the circuit has gets no more."""
    gates = []
    for gate in circuit.gates:
        gates.append(gate)
        left = 1 - 4 / 3 * noise.depolarising_of(gate)
        across = left * math.sqrt((1 - noise.damping) * (1 - noise.dephasing))
        channel = across, across, left * (1 - noise.damping), noise.damping
        gates += [Gate("Channel", (wire,), channel=channel) for wire in noise.wires_of(gate)]
    return replace(circuit, gates=tuple(gates))


class Noisy:
    """A noisy circuit's sums: (batch, inputs), (weights,) -> (batch, observed)."""

    def __init__(self, sums: Sums, n_inputs: int) -> None:
        self.sums, self.n_inputs = sums, n_inputs

    @cached_property
    def halves(self) -> tuple[Sums, Sums]:
        return self.sums.halves(self.n_inputs)

    @cached_property
    def _levels(self) -> tuple[np.ndarray, list[int]]:
        """Plain torch holds only the values yet to be used. By level: its parents among those, and what stays."""
        sums, last_use = self.sums, np.zeros(self.sums.bounds[-1], np.int64)
        for level, (start, stop) in enumerate(pairwise(sums.bounds)):
            last_use[sums.parents[start:stop]] = level
        held, places = np.arange(1), []
        for level, (start, stop) in enumerate(pairwise(sums.bounds)):
            kept = np.flatnonzero(last_use[held] > level)
            places += [*np.searchsorted(held, sums.parents[start:stop].T), kept]
            held = np.concatenate([held[kept], np.arange(start, stop)])
        return np.concatenate(places), list(map(len, places))

    def in_plain_torch(self, inputs: Tensor, weights: Tensor) -> Tensor:
        sums, device = self.sums, inputs.device
        shared = torch.nn.functional.pad(weights.flatten(), (0, 1), value=math.pi)[:, None].expand(-1, inputs.shape[0])
        angles = torch.cat([inputs.T, shared]).index_select(0, torch.as_tensor(sums.slots, device=device))
        scales, factors = (torch.as_tensor(table).to(inputs.dtype).to(device) for table in (sums.scales, sums.factors))
        angles = angles * scales[:, None]
        places = iter(torch.as_tensor(self._levels[0], device=device).split(self._levels[1]))
        held = torch.ones_like(angles[:1])  # (values, batch)
        for cos, sin, own in zip(
            angles.cos(), angles.sin(), factors[1:].split(np.diff(sums.bounds).tolist()), strict=True
        ):
            first, second, kept = (held.index_select(0, next(places)) for _ in range(3))
            held = torch.cat([kept, first * own[:, :1] * cos + second * own[:, 1:] * sin])
        return held.T


@lru_cache(maxsize=16)
def noisy(circuit: Circuit, axes: tuple[str, ...] | None, noise: GateNoise, n_inputs: int, n_weights: int) -> Noisy:
    """With no `axes` it observes every product of Z, from which `probabilities` follow."""
    circuit = with_noise(with_preparation(circuit) if circuit.amplitude else circuit, noise)
    if axes is None:
        wires = range(circuit.n_qubits)
        every = tuple(tuple(compress(wires, bits)) for bits in product((0, 1), repeat=len(wires)))
        circuit = replace(circuit, observed=every)
    return Noisy(sums_of(circuit, n_inputs, n_weights, axes or ()), n_inputs)


def probabilities(products_of_z: Tensor) -> Tensor:
    """The Walsh-Hadamard transform."""
    values = products_of_z / products_of_z.shape[1]
    for wire in range(values.shape[1].bit_length() - 1):
        without, with_z = values.unflatten(1, (2**wire, 2, -1)).unbind(2)
        values = torch.stack([without + with_z, without - with_z], 2).flatten(1)
    return values


def misread(probabilities: Tensor, error: float) -> Tensor:
    """Each measured bit flips with this probability."""
    for wire in range(probabilities.shape[1].bit_length() - 1 if error else 0):
        halves = probabilities.unflatten(1, (2**wire, 2, -1))
        probabilities = torch.lerp(halves, halves.flip(2), error).flatten(1)
    return probabilities


def sampled(probabilities: Tensor, shots: int) -> Tensor:
    """The frequencies among `shots` measurements. Their gradient is that of their expectation."""
    exact = probabilities.detach().cpu().double().clamp(min=0)
    # A multinomial draw as a tree of binomial ones, so the cost does not grow with the shots.
    counts = torch.full((len(exact), 1), float(shots), dtype=torch.float64)
    while counts.shape[1] < exact.shape[1]:
        halves = exact.unflatten(1, (counts.shape[1], 2, -1)).sum(3)
        first = torch.binomial(counts, (halves[..., 0] / halves.sum(2)).nan_to_num())
        counts = torch.stack([first, counts - first], 2).flatten(1)
    frequencies = (counts / shots).to(probabilities.dtype)  # here, since MPS has no float64
    return frequencies.to(probabilities.device) + (probabilities - probabilities.detach())


def expectations(probabilities: Tensor, observed: tuple[tuple[int, ...], ...]) -> Tensor:
    """Products of Z, (batch, observed)."""
    n = probabilities.shape[1].bit_length() - 1
    states = torch.arange(probabilities.shape[1], device=probabilities.device)
    parities = [torch.stack([states >> (n - 1 - wire) for wire in wires]).sum(0) % 2 for wires in observed]
    return probabilities @ (1 - 2 * torch.stack(parities, 1)).to(probabilities.dtype)
