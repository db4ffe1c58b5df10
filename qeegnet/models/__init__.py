"""Models. A network is a backbone plus a head, and a pipeline is features plus a classifier."""

from qeegnet.models.eegnet.backbone import EEGNetBackbone
from qeegnet.models.layers import QuantumAttention, QuantumConv1d, QuantumLSTM
from qeegnet.models.published import EEGNet, QEEGNet

__all__ = ["EEGNet", "EEGNetBackbone", "QEEGNet", "QuantumAttention", "QuantumConv1d", "QuantumLSTM"]
