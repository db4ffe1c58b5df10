"""Gate noise by density matrices, readout errors and finite shots, in plain torch."""

import math

import torch
from torch import Tensor

from qeegnet.quantum.circuit import Circuit, elementary
from qeegnet.quantum.simulator import undo_cnots

_PAULIS = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]], dtype=torch.complex128)


def noisy_probabilities(
    circuit: Circuit, inputs: Tensor, weights: Tensor, depolarising: float, damping: float
) -> Tensor:
    """(batch, 2^n), when each wire of each gate is depolarised and then damped."""
    n, paulis = circuit.n_qubits, _PAULIS.to(inputs.dtype.to_complex()).to(inputs.device)
    identity = paulis[0] @ paulis[0]
    errors = torch.cat([math.sqrt(1 - depolarising) * identity[None], math.sqrt(depolarising / 3) * paulis])
    decays = paulis.new_tensor([[[1, 0], [0, math.sqrt(1 - damping)]], [[0, math.sqrt(damping)], [0, 0]]])
    channel = _superoperator(decays).sum(0) @ _superoperator(errors).sum(0)
    sources = {"input": inputs, "weight": weights[None], "pi": inputs.new_full((1, 1), math.pi)}

    rho = paulis.new_zeros(len(inputs), 2**n, 2**n)
    rho[:, 0, 0] = 1
    for gate in circuit.gates:
        for part in elementary(Circuit(n, (gate,), None, amplitude=True)).gates:  # which assumes no |0...0>
            if part.name == "CNOT":
                origin = undo_cnots(torch.arange(2**n, device=rho.device), [part], n)
                rho = rho[:, origin[:, None], origin]
                continue
            half = sources[part.angle.source][:, part.angle.slot, None, None] * part.angle.scale / 2
            rotation = half.cos() * identity - 1j * half.sin() * paulis["XYZ".index(part.name[1])]
            rho = _apply(_superoperator(rotation), rho, part.wires[0])
        for wire in gate.wires:
            rho = _apply(channel[None], rho, wire)
    return rho.diagonal(dim1=1, dim2=2).real


def _superoperator(matrices: Tensor) -> Tensor:
    """rho -> K rho K' as a 4 x 4 matrix, for each K."""
    return torch.einsum("kij,klm->kiljm", matrices, matrices.conj()).reshape(-1, 4, 4)


def _apply(superoperator: Tensor, rho: Tensor, wire: int) -> Tensor:
    blocks = rho.reshape(len(rho), 2**wire, 2, rho.shape[1] // 2, 2, -1)
    return torch.einsum("biljm,bpjqmr->bpiqlr", superoperator.reshape(-1, 2, 2, 2, 2), blocks).reshape(rho.shape)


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
