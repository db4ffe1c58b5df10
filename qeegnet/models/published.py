"""The two published networks, as torch modules with named arguments."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from qeegnet.errors import InputError
from qeegnet.models.network import Network
from qeegnet.models.network_model import NetworkModel
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.shape import Shape
from qeegnet.schema import settle

log = logging.getLogger("qeegnet")


class EEGNet(Network):
    """EEGNet-8,2, a compact convolutional network: from trials of (batch, n_chans, n_times) to logits.

    In a training loop of your own, call `constrain()` after each optimiser step: it holds the classifier's
    weights to their norm.

    Parameters
    ----------
    n_chans, n_times, n_outputs : int
        Channels and samples of a trial, and the number of classes.
    n_filters : int
        Temporal filters, F1 in the paper.
    depth : int
        Spatial filters for each temporal filter, D in the paper.
    kernel_length : int
        Samples of a temporal filter; about half a second.
    dropout : float
        Share of the values that are dropped after each pooling.
    sfreq, chs_info, input_window_seconds
        What braindecode's `EEGClassifier` tells every network: the rate in Hz, MNE's `info["chs"]`, and a trial's
        seconds. They can stand in for `n_chans` and `n_times`.
    **options
        There are no others. A misspelt name raises `InputError`, which suggests the right one.

    Examples
    --------
    >>> import torch
    >>> EEGNet(n_chans=22, n_times=438, n_outputs=4)(torch.zeros(32, 22, 438)).shape
    torch.Size([32, 4])

    References
    ----------
    Lawhern et al. 2018, "EEGNet", https://doi.org/10.1088/1741-2552/aace8c
    """

    def __init__(
        self,
        n_chans: int | None = None,
        n_times: int | None = None,
        n_outputs: int | None = None,
        *,
        n_filters: int = 8,
        depth: int = 2,
        kernel_length: int = 64,
        dropout: float = 0.25,
        sfreq: float | None = None,
        chs_info: Sequence[Mapping[str, Any]] | None = None,
        input_window_seconds: float | None = None,
        **options: Any,
    ) -> None:
        sizes = {"n_filters": n_filters, "depth": depth, "kernel_length": kernel_length, "dropout": dropout}
        settings = NetworkSettings.parse({"eegnet": sizes | options, "head": {"kind": "linear"}})
        super().__init__(_shape(n_chans, n_times, n_outputs, sfreq, chs_info, input_window_seconds), settings)


class QEEGNet(Network):
    """EEGNet with a quantum head: from trials of (batch, n_chans, n_times) to logits.

    The backbone gives feature maps. Each map is projected onto the qubits and sent through one shared circuit,
    and a linear classifier reads all the measurements. The defaults are the paper's network.

    Parameters
    ----------
    n_chans, n_times, n_outputs : int
        Channels and samples of a trial, and the number of classes.
    n_qubits, n_layers : int
        The circuit's width and depth.
    encoding, ansatz, entanglement, readout, reupload, backend, shots
        The circuit, and how it is run; see `qeegnet.quantum.QuantumLayer`.
    projection : {"shared", "dense", "pool", "truncate"}
        How the maps reach the qubits.
    residual : bool
        Whether the classifier also sees the maps, past the circuit.
    control : {"none", "no_entanglement", "frozen", "classical", "no_circuit"}
        A control to train in the circuit's place.
    backbone : str, torch module, class or function
        "eegnet", a braindecode model or its name, or your own module from trials to features. A class or function
        is called with those of `n_chans`, `n_times`, `n_outputs`, `sfreq` and `ch_names` that it names.
    n_filters, depth, kernel_length, dropout
        The sizes of the "eegnet" backbone; see `EEGNet`.
    sfreq, chs_info, input_window_seconds
        What braindecode's `EEGClassifier` tells every network: the rate in Hz, MNE's `info["chs"]`, and a trial's
        seconds. They can stand in for `n_chans` and `n_times`, and go to a backbone that asks for them.
    **options
        Any other setting under `model.head`, such as `depolarising`, or `code` for a circuit of your own.

    Examples
    --------
    >>> import torch
    >>> QEEGNet(n_chans=22, n_times=438, n_outputs=4, n_qubits=6)(torch.zeros(32, 22, 438)).shape
    torch.Size([32, 4])

    References
    ----------
    Chen et al. 2025, "Exploring the Potential of QEEGNet for Cross-Task and Cross-Dataset Electroencephalography
    Encoding with Quantum Machine Learning", https://arxiv.org/abs/2503.00080
    """

    def __init__(
        self,
        n_chans: int | None = None,
        n_times: int | None = None,
        n_outputs: int | None = None,
        *,
        n_qubits: int = 4,
        n_layers: int = 2,
        encoding: str = "angle",
        ansatz: str = "ring",
        entanglement: str = "auto",
        readout: str = "z",
        reupload: bool = False,
        backend: str = "auto",
        shots: int | None = None,
        projection: str = "shared",
        residual: bool = False,
        control: str = "none",
        backbone: str | nn.Module | Callable[..., nn.Module] = "eegnet",
        n_filters: int = 8,
        depth: int = 2,
        kernel_length: int = 64,
        dropout: float = 0.25,
        sfreq: float | None = None,
        chs_info: Sequence[Mapping[str, Any]] | None = None,
        input_window_seconds: float | None = None,
        **options: Any,
    ) -> None:
        sizes = {"n_filters": n_filters, "depth": depth, "kernel_length": kernel_length, "dropout": dropout}
        head = {
            "n_qubits": n_qubits,
            "n_layers": n_layers,
            "encoding": encoding,
            "ansatz": ansatz,
            "entanglement": entanglement,
            "readout": readout,
            "reupload": reupload,
            "backend": backend,
            "shots": shots,
            "projection": projection,
            "residual": residual,
            "control": control,
        }
        settings = NetworkSettings.parse({"backbone": backbone, "eegnet": sizes, "head": head | options})
        for note in settle(NetworkModel(settings).idle_settings()):
            log.warning(note)
        instance = backbone if isinstance(backbone, nn.Module) else None
        super().__init__(_shape(n_chans, n_times, n_outputs, sfreq, chs_info, input_window_seconds), settings, instance)


def _shape(
    n_chans: int | None,
    n_times: int | None,
    n_outputs: int | None,
    sfreq: float | None,
    chs_info: Sequence[Mapping[str, Any]] | None,
    seconds: float | None,
) -> Shape:
    ch_names = tuple(channel["ch_name"] for channel in chs_info) if chs_info else None
    n_chans = n_chans or len(ch_names or ())
    n_times = n_times or round((seconds or 0) * (sfreq or 0))
    if not (n_chans and n_times and n_outputs):
        raise InputError("A network needs n_chans, n_times and n_outputs, such as QEEGNet(22, 438, 4).")
    return Shape(int(n_chans), int(n_times), int(n_outputs), sfreq, ch_names)
