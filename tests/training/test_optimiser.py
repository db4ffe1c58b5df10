import copy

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
