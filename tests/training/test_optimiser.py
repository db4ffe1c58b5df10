import copy

import pytest
import torch

from qeegnet.models import QEEGNet
from qeegnet.training.optimiser import LeanAdamW


def test_it_takes_the_steps_of_torchs_adamw_also_when_a_gradient_is_missing():
    ours, x = QEEGNet(3, 64, 2, dropout=0).double(), torch.randn(4, 3, 64).double()
    theirs = copy.deepcopy(ours)
    for network, build in ((ours, LeanAdamW), (theirs, torch.optim.AdamW)):
        optimiser = build(network.parameters(), 0.01, weight_decay=0.1)
        for step in range(6):
            optimiser.zero_grad()
            network(x).square().sum().backward()
            if step == 3:
                network.head.circuit.weight.grad = None
            optimiser.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize("private", ["_foreach_add_", "_fused_adamw_"])
def test_torchs_own_step_serves_once_a_private_call_is_gone(private, monkeypatch):
    class WithoutIt:
        def __getattr__(self, name):
            return getattr(object() if name == private else torch, name)

    monkeypatch.setattr("qeegnet.training.optimiser.torch", WithoutIt())
    ours, theirs = (torch.nn.Parameter(torch.ones(3)) for _ in range(2))
    for weight, optimiser in ((ours, LeanAdamW([ours], 0.1)), (theirs, torch.optim.AdamW([theirs], 0.1))):
        for step in range(4):
            weight.grad = torch.tensor([1.0, step, -2])
            optimiser.step()
    torch.testing.assert_close(ours, theirs)
