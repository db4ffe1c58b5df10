"""How long a network's training step takes on a device."""

import copy
import statistics
import time

import torch
from torch import nn

from qeegnet.devices import own_random_numbers
from qeegnet.models.shape import Shape

_WARM_UPS = 2
_LONGEST_SECONDS = 1.0


def step_seconds(network: nn.Module, shape: Shape, batch_size: int, device: str, n_steps: int = 10) -> float:
    """The median of forward and backward, on a copy. It moves none of the caller's random numbers."""
    target = torch.device(device)
    with own_random_numbers(target), torch.inference_mode(False), torch.enable_grad():
        network = copy.deepcopy(network).to(target).train()
        trials = torch.randn(batch_size, shape.n_chans, shape.n_times).to(target)
        times: list[float] = []
        while len(times) < _WARM_UPS + n_steps and sum(times[_WARM_UPS:]) < _LONGEST_SECONDS:
            started = time.perf_counter()
            network.zero_grad()
            loss = network(trials).square().mean()
            loss.backward()
            loss.detach().clone().cpu()  # which waits for all that the device has been given
            times.append(time.perf_counter() - started)
    return statistics.median(times[_WARM_UPS:])
