"""Networks: a backbone plus a head."""

from qeegnet.models.network import EEGNet, QEEGNet

__all__ = ["EEGNet", "QEEGNet"]
