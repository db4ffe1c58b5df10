"""New trials from old ones, on the batch's own device."""

import torch
from torch import Tensor


def recombine(trials: Tensor, targets: Tensor, share: float, n_segments: int) -> Tensor:
    """Rebuild a share of the batch from segments of same-class trials, each kept in its place (Lotte 2015)."""
    n_new, (n_trials, _, n_times) = int(share * len(trials)), trials.shape
    same_class = targets[:n_new, None] == targets
    donors = (torch.rand(n_segments, n_new, n_trials, device=trials.device) * same_class).argmax(2)
    segments = [
        part.index_select(0, rows) for part, rows in zip(trials.tensor_split(n_segments, 2), donors, strict=True)
    ]
    return torch.cat([torch.cat(segments, 2), trials[n_new:]]) if n_times >= n_segments else trials
