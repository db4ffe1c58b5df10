"""Layers with circuits inside, which follow the conventions of torch's own."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from qeegnet.errors import InputError
from qeegnet.quantum import CircuitLayer, QuantumLayer

_MOST_QUBITS_BY_DEFAULT = 8
_GATES = ("input", "forget", "cell", "output")


def _circuit_layer(circuit: Any, width: int, options: Mapping[str, Any]) -> CircuitLayer:
    """A new one. A built-in circuit has `width` qubits unless the options say otherwise."""
    if circuit is None:
        return QuantumLayer(**{"n_qubits": min(width, _MOST_QUBITS_BY_DEFAULT), **options})
    if not isinstance(circuit, CircuitLayer):
        return CircuitLayer(circuit, **options)
    if options:
        raise InputError(f"{min(options)} cannot change a circuit layer that is built. Give it to that layer.")
    return copy.deepcopy(circuit)


def _single(size: Any) -> Any:
    return size[0] if isinstance(size, tuple | list) and len(size) == 1 else size


def _fitted(n_in: int, n_out: int) -> nn.Module:
    return nn.Identity() if n_in == n_out else nn.Linear(n_in, n_out)


class _Dressed(nn.Module):
    """A linear layer makes a circuit's inputs. Another follows if the circuit's outputs are not as many as needed."""

    def __init__(self, n_in: int, n_out: int, circuit: Any, options: Mapping[str, Any]) -> None:
        super().__init__()
        layer = _circuit_layer(circuit, n_out, options)
        self.before, self.circuit, self.after = nn.Linear(n_in, layer.n_inputs), layer, _fitted(layer.n_outputs, n_out)

    def forward(self, x: Tensor) -> Tensor:
        return self.after(self.circuit(self.before(x)))


class QuantumConv1d(nn.Module):
    """A quanvolution: one circuit reads each short patch of a signal. (batch, in_channels, length) as in `nn.Conv1d`.

    A patch's `in_channels * kernel_size` values are the circuit's inputs, and its outputs are the channels. Where
    either number differs from the circuit's, a linear layer stands between them.

    Parameters
    ----------
    in_channels, out_channels, kernel_size, stride, padding, dilation
        As for `torch.nn.Conv1d`. `padding` may also be "same" or "valid".
    circuit : optional
        Your own: whatever `qeegnet.quantum.CircuitLayer` takes, or such a layer, which is copied.
    **options
        For that `CircuitLayer`, or else for a `QuantumLayer`, which has a qubit for each output channel, up to 8.

    Examples
    --------
    >>> QuantumConv1d(1, 4, kernel_size=4, stride=2)(torch.zeros(5, 1, 20)).shape
    torch.Size([5, 4, 9])

    References
    ----------
    Henderson et al. 2020, "Quanvolutional neural networks", https://arxiv.org/abs/1904.04767
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int,
        stride: int = 1,
        padding: int | str = 0,
        dilation: int = 1,
        *,
        circuit: Any = None,
        **options: Any,
    ) -> None:
        super().__init__()
        kernel_size, stride, padding, dilation = map(_single, (kernel_size, stride, padding, dilation))
        if isinstance(padding, str) and (padding not in ("same", "valid") or (padding == "same" and stride != 1)):
            raise InputError('padding is a number, "valid", or "same", which needs stride=1.')
        self.in_channels, self.out_channels, self.kernel_size = in_channels, out_channels, kernel_size
        self.stride, self.padding, self.dilation = stride, padding, dilation
        layer = _circuit_layer(circuit, out_channels, options)
        fits = in_channels * kernel_size == layer.n_inputs
        self.before = None if fits else nn.Conv1d(in_channels, layer.n_inputs, kernel_size, stride, 0, dilation)
        self.circuit, self.after = layer, _fitted(layer.n_outputs, out_channels)

    def forward(self, x: Tensor) -> Tensor:
        """From (batch, in_channels, length), with or without the batch, to (batch, out_channels, new length)."""
        if x.ndim not in (2, 3) or x.shape[-2] != self.in_channels:
            raise ValueError(f"Expected (batch, {self.in_channels}, length), not {tuple(x.shape)}.")
        reach = self.dilation * (self.kernel_size - 1)
        if self.padding not in (0, "valid"):
            x = F.pad(x, (reach // 2, reach - reach // 2) if isinstance(self.padding, str) else (self.padding,) * 2)
        if self.before is None:
            patches = x.unfold(-1, reach + 1, self.stride)[..., :: self.dilation].transpose(-3, -2).flatten(-2)
        else:
            patches = self.before(x).transpose(-2, -1)
        return self.after(self.circuit(patches)).transpose(-2, -1)


class QuantumLSTM(nn.Module):
    """An LSTM whose four gates are circuits. It is called as `torch.nn.LSTM` is, with tensors.

    For each gate, a linear layer turns the input and the hidden state into a circuit's inputs. The circuit's outputs
    go into the usual cell, through another linear layer if they are not `hidden_size`.

    Parameters
    ----------
    input_size, hidden_size, num_layers, batch_first, dropout, bidirectional
        As for `torch.nn.LSTM`.
    circuit : optional
        Your own: whatever `qeegnet.quantum.CircuitLayer` takes, or such a layer. Each gate gets its own copy.
    **options
        For that `CircuitLayer`, or else for a `QuantumLayer`, which has a qubit for each hidden value, up to 8.

    Examples
    --------
    >>> output, (hidden, cell) = QuantumLSTM(6, 3, batch_first=True)(torch.zeros(5, 10, 6))
    >>> output.shape, hidden.shape
    (torch.Size([5, 10, 3]), torch.Size([1, 5, 3]))

    References
    ----------
    Chen, Yoo and Fang 2020, "Quantum Long Short-Term Memory", https://arxiv.org/abs/2009.01783
    """

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        *,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        circuit: Any = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.input_size, self.hidden_size, self.num_layers = input_size, hidden_size, num_layers
        self.batch_first, self.dropout, self.bidirectional = batch_first, dropout, bidirectional
        n_ways = 1 + bidirectional
        self.cells = nn.ModuleList(
            nn.ModuleDict({gate: _Dressed(size + hidden_size, hidden_size, circuit, options) for gate in _GATES})
            for size in [input_size] * n_ways + [n_ways * hidden_size] * n_ways * (num_layers - 1)
        )

    def forward(self, x: Tensor, hx: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """The hidden state at each step of `x`, and the last hidden and cell states. `hx` are the first ones."""
        if not isinstance(x, Tensor) or x.ndim not in (2, 3) or x.shape[-1] != self.input_size:
            raise ValueError(f"Expected a tensor of sequences whose last axis is {self.input_size} long.")
        swaps = self.batch_first and x.ndim == 3
        steps, n_ways = (x.transpose(0, 1) if swaps else x), 1 + self.bidirectional
        zeros = steps.new_zeros(len(self.cells), *steps.shape[1:-1], self.hidden_size)
        hidden, cell = map(list, hx or (zeros, zeros))
        for first in range(0, len(self.cells), n_ways):
            steps = F.dropout(steps, self.dropout, self.training) if first else steps
            ways = []
            for number in range(first, first + n_ways):
                inputs = steps.flip(0) if number > first else steps
                states, cell[number] = _run_cell(self.cells[number], inputs, hidden[number], cell[number])
                hidden[number] = states[-1]
                ways.append(states.flip(0) if number > first else states)
            steps = torch.cat(ways, -1)
        return steps.transpose(0, 1) if swaps else steps, (torch.stack(hidden), torch.stack(cell))


def _run_cell(gates: Any, steps: Tensor, hidden: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
    """The hidden state after each step, and the last cell state."""
    states = []
    for step in steps.unbind():
        both = torch.cat([step, hidden], -1)
        admit, keep, new, show = (gate(both) for gate in gates.values())
        cell = keep.sigmoid() * cell + admit.sigmoid() * new.tanh()
        hidden = show.sigmoid() * cell.tanh()
        states.append(hidden)
    return torch.stack(states), cell


class QuantumAttention(nn.Module):
    """Attention whose queries, keys and values come from three circuits. It is called as `nn.MultiheadAttention` is.

    A linear layer turns each token into a circuit's inputs. Another follows if its outputs are not `embed_dim`.

    Parameters
    ----------
    embed_dim, num_heads, dropout, batch_first
        As for `torch.nn.MultiheadAttention`.
    circuit : optional
        Your own: whatever `qeegnet.quantum.CircuitLayer` takes, or such a layer. Each of the three gets its own copy.
    **options
        For that `CircuitLayer`, or else for a `QuantumLayer`, which has a qubit for each of `embed_dim`, up to 8.

    Examples
    --------
    >>> tokens = torch.zeros(5, 10, 4)
    >>> output, weights = QuantumAttention(4, num_heads=2, batch_first=True)(tokens, tokens, tokens)
    >>> output.shape, weights.shape
    (torch.Size([5, 10, 4]), torch.Size([5, 10, 10]))
    """

    in_proj_bias, _qkv_same_embed_dim = None, False  # by which torch's transformer layers know to call `forward`

    def __init__(
        self,
        embed_dim: int,
        num_heads: int = 1,
        dropout: float = 0.0,
        *,
        batch_first: bool = False,
        circuit: Any = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if embed_dim % num_heads:
            raise InputError(f"embed_dim ({embed_dim}) must be a multiple of num_heads ({num_heads}).")
        self.embed_dim, self.num_heads, self.dropout, self.batch_first = embed_dim, num_heads, dropout, batch_first
        self.query, self.key, self.value = (_Dressed(embed_dim, embed_dim, circuit, options) for _ in range(3))
        self.out_proj = nn.Linear(embed_dim, embed_dim)

    def forward(
        self,
        query: Tensor,
        key: Tensor | None = None,
        value: Tensor | None = None,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """The new tokens, and the attention's weights. Without `key` and `value`, the tokens attend to themselves."""
        key = query if key is None else key
        tokens = [self.query(query), self.key(key), self.value(key if value is None else value)]
        swaps = self.batch_first and query.ndim == 3
        queries, keys, values = (part.transpose(0, 1) if swaps else part for part in tokens)
        same = torch.eye(self.embed_dim, dtype=queries.dtype, device=queries.device)  # the circuits have projected them
        output, weights = F.multi_head_attention_forward(
            queries, keys, values, self.embed_dim, self.num_heads, None, None, None, None, False, self.dropout,
            self.out_proj.weight, self.out_proj.bias, self.training, key_padding_mask, need_weights, attn_mask,
            True, same, same, same, average_attn_weights=average_attn_weights, is_causal=is_causal,
        )  # fmt: skip
        return output.transpose(0, 1) if swaps else output, weights
