"""The authors' networks, against a plain reading of their layers with a PennyLane circuit."""

import pennylane as qml
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from qeegnet import EEGModule, InputError, train
from qeegnet.fitting.transfer import starting_point, take_weights
from qeegnet.runs.settings import resolve_settings, run_request


class Theirs(nn.Module):
    def __init__(self, n_qubits, n_chans, n_classes):
        super().__init__()
        self.n_qubits, n_layers = n_qubits, {4: 2, 9: 4}[n_qubits]
        sizes = [(1, 16, (1, 64)), (16, 32, (2, 32)), (32, 32, (8, 4))]
        if n_qubits == 4:
            sizes = [
                (1, 8, (1, 64), 1, (0, 32)),
                (8, 16, (n_chans, 1), 1, 0, 1, 8),
                (16, 16, (1, 16), 1, (0, 8)),
                (16, 16, 1),
            ]
        for number, size in enumerate(sizes, 1):
            self.add_module(f"conv{number}", nn.Conv2d(*size, bias=False))
            self.add_module(f"batchnorm{number}", nn.BatchNorm2d(size[1], affine=n_qubits == 4))
            self.get_submodule(f"batchnorm{number}").running_mean.normal_(0, 0.2)

        @qml.qnode(qml.device("default.qubit"))
        def circuit(inputs, weights):
            qml.AngleEmbedding(inputs, range(n_qubits), "Y")
            for angles in weights:
                [qml.CNOT([wire, (wire + 1) % n_qubits]) for wire in range(n_qubits)]
                qml.AngleEmbedding(angles, range(n_qubits), "Y")
            return [qml.expval(qml.Z(wire)) for wire in range(n_qubits)]

        self.quantum_layer = nn.ModuleDict({"q_layer": qml.qnn.TorchLayer(circuit, {"weights": (n_layers, n_qubits)})})
        self.fc1 = nn.Linear(sizes[-1][1] * n_qubits, n_classes)

    def stage(self, number, x):
        return F.elu(self.get_submodule(f"batchnorm{number}")(self.get_submodule(f"conv{number}")(x)))

    def forward(self, x):
        x = self.stage(1, x[:, None])
        if self.n_qubits == 4:
            x = F.avg_pool2d(self.stage(4, self.stage(3, F.avg_pool2d(self.stage(2, x), (1, 4)))), (1, 8))
        else:
            x = F.max_pool2d(self.stage(2, F.pad(x, (16, 17, 0, 1))), (2, 4))
            x = F.max_pool2d(self.stage(3, F.pad(x, (2, 1, 4, 3))), (2, 4))
        return self.fc1(self.quantum_layer["q_layer"](x.flatten(2)[..., : self.n_qubits]).flatten(1))


@pytest.mark.parametrize(
    ("n_qubits", "preset", "n_parameters"), [(4, "qeegnet_authors", 5596), (9, "qeegnet_authors_9q", 67752)]
)
def test_their_state_dict_gives_their_logits(n_qubits, preset, n_parameters):
    theirs, x = Theirs(n_qubits, 22, 4).eval(), torch.randn(2, 22, 438)
    torch.save(theirs.state_dict(), "theirs.pth")
    settings = resolve_settings(run_request(["init_from=theirs.pth"]))
    ours = EEGModule(model=preset, n_chans=22, n_times=438, n_outputs=4).network.eval()
    take_weights(ours, starting_point(settings), ours.shape, list("abcd"))
    assert settings.model.preset == preset and sum(map(torch.numel, ours.parameters())) == n_parameters
    torch.testing.assert_close(ours(x), theirs(x), atol=1e-5, rtol=0)


def test_a_run_starts_from_their_state_dict_and_says_that_its_past_is_unknown():
    words = [
        "data.simulation.n_trials=8",
        "data.channels=[C3,Cz,C4]",
        "recipe.epochs=1",
        "init_from=theirs.pth",
        "report=false",
    ]
    torch.save((theirs := Theirs(4, 3, 4)).state_dict(), "theirs.pth")
    results = train(*words, "transfer.freeze=true")
    weights = torch.load(results.to_frame().checkpoint[0])["weights"]
    assert (
        weights["backbone.layers.conv3.weight"].equal(theirs.conv3.weight)
        and "unknown" in results["leaks"]["init_from"]
    )


def test_a_state_dict_of_other_sizes_is_refused_by_the_name_of_the_layer():
    torch.save(Theirs(4, 22, 2).state_dict(), "theirs.pth")
    with pytest.raises(InputError, match=r"conv2.weight is \(16, 1, 22, 1\)"):
        train("data.simulation.n_trials=8", "init_from=theirs.pth")
