"""Train with a backbone, a loss and an augmentation of your own, on simulated EEG. Arguments are further settings."""

import sys

import torch
from torch import Tensor, nn

import qeegnet


class BandPower(nn.Module):
    """The log power of learned filters over time: from (batch, n_chans, n_times) to maps of (batch, width, length)."""

    def __init__(self, n_chans: int, sfreq: float, width: int = 8) -> None:
        super().__init__()
        self.spatial = nn.Conv1d(n_chans, width, 1, bias=False)
        self.temporal = nn.Conv1d(width, width, int(sfreq) // 4, groups=width, bias=False)
        self.pool, self.norm = nn.AvgPool1d(int(sfreq) // 2), nn.BatchNorm1d(width)

    def forward(self, trials: Tensor) -> Tensor:
        return self.norm(self.pool(self.temporal(self.spatial(trials)).square()).log())


def focal_loss(logits: Tensor, targets: Tensor, gamma: float = 2) -> Tensor:
    """Cross-entropy that cares less about the trials that are already right."""
    losses = nn.functional.cross_entropy(logits, targets, reduction="none")
    return ((1 - torch.exp(-losses)) ** gamma * losses).mean()


def reverse_some(trials: Tensor, targets: Tensor) -> Tensor:
    """Play half of the trials backwards, which leaves their power as it is."""
    backwards = torch.rand(len(trials), 1, 1, device=trials.device) < 0.5
    return torch.where(backwards, trials.flip(2), trials)


if __name__ == "__main__":  # loading the checkpoint elsewhere imports this file for BandPower
    results = qeegnet.train(
        *sys.argv[1:], model={"backbone": BandPower}, recipe={"loss": focal_loss, "augment": [reverse_some]}
    )
    print(results)

    decoder = qeegnet.load(results.to_frame().checkpoint[0])
    trials = torch.randn(3, len(decoder.ch_names), 625).numpy() * 10  # in microvolts, at the files' rate
    print("Predictions for noise:", *decoder.predict(trials))
