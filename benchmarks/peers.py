"""What a careful user would assemble from braindecode and PennyLane."""

from collections.abc import Callable
from typing import Any

import pennylane as qml
import torch
from braindecode.models import EEGNet
from torch import Tensor, nn


def paper_circuit(n_qubits: int, n_layers: int) -> Callable[[Any, Any], Any]:
    def circuit(inputs: Any, weights: Any) -> Any:
        for qubit in range(n_qubits):
            qml.RY(inputs[..., qubit], qubit)
        for layer in range(n_layers):
            for qubit in range(n_qubits):
                qml.CNOT([qubit, (qubit + 1) % n_qubits])
            for qubit in range(n_qubits):
                qml.RY(weights[layer, qubit], qubit)
        return [qml.expval(qml.Z(qubit)) for qubit in range(n_qubits)]

    return circuit


def torch_layer(n_qubits: int, n_layers: int, device: str = "default.qubit") -> nn.Module:
    node = qml.QNode(paper_circuit(n_qubits, n_layers), qml.device(device, wires=n_qubits), interface="torch")
    return qml.qnn.TorchLayer(node, {"weights": (n_layers, n_qubits)})


class StockStack(nn.Module):
    """braindecode's EEGNet, and our default head with a batched TorchLayer on default.qubit."""

    def __init__(self, n_chans: int, n_times: int, n_outputs: int, n_qubits: int = 4, n_layers: int = 2) -> None:
        super().__init__()
        self.backbone = EEGNet(n_chans=n_chans, n_times=n_times, n_outputs=n_outputs)
        self.backbone.final_layer = nn.Identity()
        _, n_maps, _, length = self.backbone(torch.zeros(2, n_chans, n_times)).shape
        self.projection = nn.Linear(length, n_qubits)
        self.circuit = torch_layer(n_qubits, n_layers)
        self.classifier = nn.Linear(n_maps * n_qubits, n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        angles = self.projection(self.backbone(x)).flatten(0, 2)
        return self.classifier(self.circuit(angles).reshape(len(x), -1))


def braindecode_eegnets(n_chans: int, n_times: int, n_outputs: int) -> dict[str, Any]:
    def build() -> nn.Module:
        return EEGNet(n_chans=n_chans, n_times=n_times, n_outputs=n_outputs)

    return {
        "braindecode": build(),
        "braindecode, channels_last": build().to(memory_format=torch.channels_last),
        "braindecode, compiled": torch.compile(build()),
    }
