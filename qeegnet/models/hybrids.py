"""Backbones with circuits inside. Their options are those of their circuit layers, and the sizes that they name."""

from typing import Any

from torch import Tensor, nn

from qeegnet.models.eegnet.backbone import EEGNetBackbone
from qeegnet.models.layers import QuantumAttention, QuantumConv1d, QuantumLSTM
from qeegnet.quantum.qcnn import qcnn


def _over_time(n_maps: int, n_steps: int, n_segments: int, dropout: float) -> nn.Module:
    """Each map's mean over a few segments of the trial, at unit size."""
    pool = nn.AvgPool1d(-(-n_steps // n_segments), ceil_mode=True)
    return nn.Sequential(pool, nn.BatchNorm1d(n_maps), nn.Dropout(dropout))


class QuanvNet(nn.Module):
    """Learnt filters, and a quanvolution of each filtered signal."""

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_filters: int = 4,
        n_qubits: int = 6,
        stride: int = 12,
        n_segments: int = 4,
        dropout: float = 0.25,
        **options: Any,
    ) -> None:
        super().__init__()
        self.filters = nn.Sequential(
            nn.Conv1d(n_chans, n_filters, 17, padding=8, bias=False), nn.BatchNorm1d(n_filters)
        )
        self.quanv = QuantumConv1d(1, n_qubits, n_qubits, stride, dilation=2, n_qubits=n_qubits, **options)
        self.pool = _over_time(n_filters * n_qubits, (n_times - 2 * n_qubits + 1) // stride + 1, n_segments, dropout)

    def forward(self, x: Tensor) -> Tensor:
        signals = 0.5 * self.filters(x)  # angles of about half a radian, where a cosine still tells their power
        measured = self.quanv(signals.flatten(0, 1)[:, None])
        return self.pool(measured.reshape(x.shape[0], -1, measured.shape[-1]))


class HQTCN(nn.Module):
    """A quantum convolutional network on dilated windows of all channels."""

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_qubits: int = 8,
        n_rounds: int = 2,
        kernel_size: int = 12,
        dilation: int = 3,
        stride: int = 8,
        n_segments: int = 4,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        circuit = qcnn(n_qubits, n_rounds)
        self.conv = QuantumConv1d(n_chans, circuit.n_outputs, kernel_size, stride, dilation=dilation, circuit=circuit)
        n_steps = (n_times - dilation * (kernel_size - 1) - 1) // stride + 1
        self.pool = _over_time(circuit.n_outputs, n_steps, n_segments, dropout)

    def forward(self, x: Tensor) -> Tensor:
        return self.pool(self.conv(x))


class QLSTM(nn.Module):
    """EEGNet's features, read in their order by an LSTM whose gates are circuits."""

    def __init__(self, n_chans: int, n_times: int, hidden_size: int = 6, **options: Any) -> None:
        super().__init__()
        self.features = EEGNetBackbone(n_chans, n_times)
        self.lstm = QuantumLSTM(self.features.output_shape[0], hidden_size, batch_first=True, **options)
        self.norm = nn.BatchNorm1d(hidden_size)

    def forward(self, x: Tensor) -> Tensor:
        states, _ = self.lstm(self.features(x).transpose(1, 2))
        return self.norm(states.transpose(1, 2))


class QAttention(nn.Module):
    """EEGNet's features as tokens, and a residual block of attention whose queries, keys and values are circuits."""

    def __init__(self, n_chans: int, n_times: int, num_heads: int = 2, **options: Any) -> None:
        super().__init__()
        self.features = EEGNetBackbone(n_chans, n_times)
        self.attention = QuantumAttention(self.features.output_shape[0], num_heads, batch_first=True, **options)

    def forward(self, x: Tensor) -> Tensor:
        tokens = self.features(x).transpose(1, 2)
        return (tokens + self.attention(tokens)[0]).transpose(1, 2)
