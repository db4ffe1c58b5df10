"""What the paths share: fixed features in groups, and a linear classifier that is fitted in one go."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from qeegnet.errors import InputError

Examples = Iterable[tuple[Tensor, Tensor]]  # batches of trials and targets, which can be gone through more than once

_LOUDEST = 10  # times the median power: no trial counts for more


class LinearPath(nn.Module):
    """From (batch, chans, times) to logits. Until it is fitted, they are zero."""

    ridge: float  # times the number of classes, for features whose variances sum to 1
    threshold: float  # see `group_sparse_regression`

    gain: Tensor  # brings each channel to unit variance
    centre: Tensor  # of the features
    weight: Tensor
    bias: Tensor
    prior: Tensor  # the weights that a fit is drawn towards
    influence: Tensor  # of each group: how far it moves the logits of the training trials

    def __init__(self, n_chans: int, n_groups: int, group_size: int, n_outputs: int) -> None:
        super().__init__()
        self.register_buffer("gain", torch.ones(n_chans, 1))
        self.register_buffer("centre", torch.zeros(n_groups, group_size))
        self.register_buffer("weight", torch.zeros(n_outputs, n_groups, group_size))
        self.register_buffer("bias", torch.zeros(n_outputs))
        self.register_buffer("prior", torch.zeros(n_outputs, n_groups, group_size))
        self.register_buffer("influence", torch.zeros(n_groups))

    def features(self, x: Tensor) -> Tensor:
        """(batch, groups, size)"""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return (self.features(x) - self.centre).flatten(1) @ self.weight.flatten(1).T + self.bias

    def standardised(self, x: Tensor) -> Tensor:
        return (x - x.mean(2, keepdim=True)) * self.gain

    def adapt(self, examples: Examples) -> None:
        """Take from the trials whatever the features need to know. No label is used."""
        self.gain.copy_(self._gain_for(examples))

    @torch.no_grad()
    def fit(self, examples: Examples, build_on: bool = False, hold_out: bool = False) -> Tensor | None:
        """With `build_on`, it starts from what it knows now, and moves only as far as new trials warrant.

        With `hold_out`, it gives each trial's logits by a fit to the other trials, unless a class has too few.
        """
        known = self.weight if build_on else self.prior
        has_new_channel = ((self.gain == 0) & (self._gain_for(examples) > 0)).any()
        if has_new_channel or not known.any():  # learnt weights hold only for the features that they were learnt on
            self.prior.zero_()
            self.weight.zero_()
            self.adapt(examples)
        targets = torch.cat([targets for _, targets in examples]).to(self.gain.device)
        features, start = self.centre.new_empty(len(targets), *self.centre.shape), 0
        for trials, _ in examples:
            features[start : start + len(trials)] = self.features(trials.to(self.gain))
            start += len(trials)

        centre = class_middle(features, targets)
        are_new = not torch.allclose(centre, self.centre, atol=1e-4)  # the same trials must not count twice
        if build_on and are_new:
            self.prior.copy_(self.weight)
        self.centre.copy_(centre)
        features -= centre
        scale = (torch.linalg.vector_norm(features, dim=(1, 2)).square().mean().sqrt()).clamp(min=1e-3)
        features /= scale
        counts = torch.bincount(targets)
        counts = counts[counts > 0]
        is_uneven = bool(counts.max() > _UNEVEN * counts.min())
        parts = _parts_of(targets) if (hold_out or is_uneven) and counts.min() >= _N_PARTS else None
        shares = [trial_shares(targets)]
        shares += [] if parts is None else [trial_shares(targets, parts != part) for part in range(_N_PARTS)]
        weights, logits = group_sparse_regression(
            features, targets, torch.stack(shares), self.prior * scale, self.ridge / len(self.weight), self.threshold
        )
        self.weight.copy_(weights[0] / scale)
        self.influence.copy_(torch.einsum("ngs,cgs->gnc", features, weights[0]).square().mean((1, 2)).sqrt())
        self.bias.zero_()
        if parts is None:
            return None
        held_out = logits[torch.arange(len(parts), device=parts.device), parts + 1]
        middle = class_middle(held_out, targets)
        if is_uneven:  # the weights fit the noise of a rare class's few trials, so its new ones score lower
            self.bias.copy_(-middle)
        return held_out - middle

    def _gain_for(self, examples: Examples) -> Tensor:
        variances = torch.cat([trials.to(self.gain).var(2) for trials, _ in examples])
        if not variances.isfinite().all():
            raise InputError("A training trial holds NaN or infinity. Leave it out, or mend it.")
        variance = (variances * loudness_weights(variances)).mean(0)
        is_flat = variance <= 1e-12 * variance.max()
        return torch.where(is_flat, 0, variance.rsqrt())[:, None]


def loudness_weights(powers: Tensor) -> Tensor:
    """Weights for `powers` of (trials, ...), so that one artefact cannot rule their mean. Ordinary trials get 1."""
    # The median of those above zero, by sorting: `nanmedian` has no deterministic CUDA kernel.
    ordered = torch.where(powers > 0, powers, torch.inf).sort(0).values
    typical = ordered.gather(0, ((powers > 0).sum(0, keepdim=True) - 1).clamp(min=0) // 2)[0]
    return (_LOUDEST * typical / powers).nan_to_num(1).clamp(max=1)


def whitener_of(covariance: Tensor, floor: float, n_sources: int) -> Tensor:
    """(sources, chans): of the channels, or of fewer principal components. `floor` is a share of the mean variance."""
    variances, axes = torch.linalg.eigh(covariance)
    whitener = (axes * (variances.relu() + floor * variances.mean() + 1e-20).rsqrt()).mT
    return axes @ whitener if n_sources == len(axes) else whitener[-n_sources:]


_MOST_STEPS = 500
_TOLERANCE = 1e-4  # of the weights' norm, for one step
_UNEVEN = 1.5  # the largest class's size over the smallest's
_N_PARTS = 4


def group_sparse_regression(
    features: Tensor, targets: Tensor, shares: Tensor, prior: Tensor, ridge: float, threshold: float
) -> tuple[Tensor, Tensor]:
    """Logistic regression that drops the groups of features which tell the classes apart no better than noise would.

    It gives the weights w that minimise

        cross-entropy + ridge / 2 * |w - prior|^2 + threshold * sum over groups of noise[group] * |w - prior|[group]

    `noise` is the norm that a group's gradient has under shuffled labels, so with a threshold above 1 a group that
    holds no signal tends to keep its prior, however few the trials are.
    The solver is accelerated proximal gradient descent (Beck and Teboulle 2009).

    Several fits share each pass over the `features`, which are centred and of (trials, groups, size). Each has its
    row of the trials' `shares`, and its own centre. `prior` is of (classes, groups, size). The results are the
    weights, (fits, classes, groups, size), and the logits, (trials, fits, classes).
    """
    n_classes, rows, shares = len(prior), features.flatten(1), shares.to(features)
    wanted, of_trial = F.one_hot(targets, n_classes).to(rows).T, shares[:, None]
    noise = ((1 - 1 / n_classes) * shares.square() @ torch.linalg.vector_norm(features, dim=2).square()).sqrt()

    def logits_of(weights: Tensor) -> Tensor:
        logits = (weights.flatten(2).flatten(0, 1) @ rows.T).unflatten(0, (len(shares), n_classes))
        return logits - (logits * of_trial).sum(2, keepdim=True)

    step = 1 / (ridge + 0.6 * _largest_variance(rows, shares.amax(0)))  # a cross-entropy's curvature is at most 0.5
    momentum = (1 - math.sqrt(step * ridge)) / (1 + math.sqrt(step * ridge))
    change = earlier = prior.new_zeros(len(shares), *prior.shape)
    of_prior, cut = logits_of(change + prior), step * threshold * noise
    for count in range(_MOST_STEPS):
        ahead = torch.lerp(earlier, change, 1 + momentum)
        errors = ((of_prior + logits_of(ahead)).softmax(1) - wanted) * of_trial
        errors = errors - errors.sum(2, keepdim=True) * of_trial
        flat = ahead.flatten(2).flatten(0, 1)
        moved = torch.addmm(flat, errors.flatten(0, 1), rows, beta=1 - step * ridge, alpha=-step).view_as(ahead)
        if threshold:
            norms = torch.linalg.vector_norm(torch.linalg.vector_norm(moved, dim=3), dim=1).clamp(min=1e-20)
            moved *= (1 - cut / norms).relu()[:, None, :, None]
        earlier, change = change, moved
        if count % 4 == 3 and (change - ahead).norm() <= _TOLERANCE * change.norm():
            break
    return prior + change, (of_prior + logits_of(change)).permute(2, 0, 1)


def _parts_of(targets: Tensor) -> Tensor:
    """Each class is cut into stretches, so that neighbours, and most of a person's trials, are held out together."""
    classes = targets.cpu()  # `cumsum` has no deterministic CUDA kernel
    counts = torch.bincount(classes)
    ranks = classes.argsort(stable=True).argsort() - (counts.cumsum(0) - counts)[classes]
    return (ranks * _N_PARTS // counts[classes]).to(targets.device)


def class_middle(values: Tensor, targets: Tensor) -> Tensor:
    """The mean of the classes' means."""
    return torch.tensordot(trial_shares(targets).to(values), values, 1)


def trial_shares(targets: Tensor, used: Tensor | None = None) -> Tensor:
    """Each trial's weight, such that all classes weigh the same and all `used` trials together 1."""
    counts = torch.bincount(targets if used is None else targets[used])
    shares = (1 if used is None else used) / counts[targets]
    return shares / shares.sum()


def _largest_variance(rows: Tensor, shares: Tensor) -> float:
    """Along any direction, by power iteration."""
    direction = torch.randn(rows.shape[1], generator=torch.Generator().manual_seed(0)).to(rows)
    for _ in range(12):
        direction = (rows @ F.normalize(direction, dim=0) * shares) @ rows
    return float(direction.norm())
