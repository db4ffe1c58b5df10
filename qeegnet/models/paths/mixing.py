"""How much each part is heard: a prior from the data's shape, moved by logits of trials that the part did not see."""

import numpy as np
import torch
from torch import Tensor

from qeegnet.models.paths.covariance import MOST_SOURCES
from qeegnet.models.paths.linear_path import trial_shares

_ENOUGH_TRIALS = 200  # for a network or a waveform to be learnt


def prior_factor(part: str, n_trials: int, n_chans: int) -> float:
    """Few trials favour the second-order paths, and many channels the full covariance."""
    if part == "covariance":
        return float(min(1, n_chans / MOST_SOURCES) ** 2)
    return 1.0 if part == "spectral" else float(min(1, n_trials / _ENOUGH_TRIALS) ** 0.5)


def likeliest_weights(logits: Tensor, targets: Tensor, prior: Tensor, n_trials: int) -> Tensor:
    """For `logits` of (trials, parts, classes). A weight's logarithm is taken to be normal about `prior`'s.

    Its variance is 1, and less if the parts have learnt from only few trials, whose held-out logits mislead.
    """
    from scipy.optimize import minimize
    from scipy.special import log_softmax

    targets = targets.cpu()
    parts, shares = (logits * prior[:, None]).cpu().double().numpy(), len(targets) * trial_shares(targets).numpy()
    variance = min(1, n_trials / _ENOUGH_TRIALS)
    wanted = np.eye(parts.shape[2])[targets.numpy()]

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        found = log_softmax(np.exp(logs) @ parts, 1)
        slopes = np.einsum("npc,nc->p", parts, (np.exp(found) - wanted) * shares[:, None])
        return logs @ logs / variance / 2 - shares @ (found * wanted).sum(1), logs / variance + np.exp(logs) * slopes

    logs = minimize(cost, np.zeros(len(prior)), jac=True, method="L-BFGS-B", bounds=[(-6, 6)] * len(prior)).x
    return prior * torch.from_numpy(np.exp(logs)).float().to(prior)
