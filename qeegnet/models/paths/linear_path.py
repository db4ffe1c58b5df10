"""What the paths share: fixed features in groups, and a linear classifier that is fitted in one go."""

import math
from collections.abc import Callable, Iterable
from functools import partial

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
    def fit(self, examples: Examples, build_on: bool = False) -> None:
        """With `build_on`, it starts from what it knows now, and moves only as far as new trials warrant."""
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
        ridge = self.ridge / len(self.weight)
        regress = partial(group_sparse_regression, prior=self.prior * scale, ridge=ridge, threshold=self.threshold)
        weight = regress(features, targets)
        self.weight.copy_(weight / scale)
        self.bias.copy_(bias_for_rare_classes(regress, features, targets, len(weight)))
        for group in range(len(self.influence)):
            self.influence[group] = (features[:, group] @ weight[:, group].T).square().mean().sqrt()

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


_MOST_STEPS = 500
_TOLERANCE = 1e-4  # of the weights' norm, for one step
_UNEVEN = 1.5  # the largest class's size over the smallest's
_N_PARTS = 3


def group_sparse_regression(features: Tensor, targets: Tensor, prior: Tensor, ridge: float, threshold: float) -> Tensor:
    """Logistic regression that drops the groups of features which tell the classes apart no better than noise would.

    It gives the weights w that minimise

        cross-entropy + ridge / 2 * |w - prior|^2 + threshold * sum over groups of noise[group] * |w - prior|[group]

    Every class counts the same. `noise` is the norm that a group's gradient has under shuffled labels, so with a
    threshold above 1 a group that holds no signal tends to keep its prior, however few the trials are.
    The solver is accelerated proximal gradient descent (Beck and Teboulle 2009).

    `features` are centred and of (trials, groups, size). `prior` and the result are of (classes, groups, size).
    """
    n_classes, rows = len(prior), features.flatten(1)
    shares = trial_shares(targets).to(rows)
    wanted = F.one_hot(targets, n_classes).to(rows)
    of_prior = rows @ prior.flatten(1).T
    noise = ((1 - 1 / n_classes) * shares.square() @ torch.linalg.vector_norm(features, dim=2).square()).sqrt()

    step = 1 / (ridge + 0.6 * _largest_variance(rows, shares))  # a cross-entropy's curvature is at most 0.5
    momentum = (1 - math.sqrt(step * ridge)) / (1 + math.sqrt(step * ridge))
    change = earlier = torch.zeros_like(prior)
    for _ in range(_MOST_STEPS):
        ahead = change + momentum * (change - earlier)
        errors = ((of_prior + rows @ ahead.flatten(1).T).softmax(1) - wanted) * shares[:, None]
        moved = ahead - step * ((errors.T @ rows).view_as(ahead) + ridge * ahead)
        norms = moved.square().sum((0, 2)).sqrt().clamp(min=1e-20)
        earlier, change = change, moved * (1 - step * threshold * noise / norms).relu()[:, None]
        if (change - ahead).norm() <= _TOLERANCE * change.norm():
            break
    return prior + change


def bias_for_rare_classes(
    regress: Callable[[Tensor, Tensor], Tensor], features: Tensor, targets: Tensor, n_classes: int
) -> Tensor:
    """What to add to the logits so that new trials of a rare class fare as well as those of the others.

    The weights fit the noise of a rare class's few trials, so its new trials score lower than those did. Trials that
    are held out in turn show by how much. Among classes of about one size this evens out, and the bias is zero.
    """
    counts = torch.bincount(targets)
    counts = counts[counts > 0]
    if counts.max() <= _UNEVEN * counts.min() or counts.min() < _N_PARTS:
        return features.new_zeros(n_classes)
    parts = targets.argsort(stable=True).argsort() % _N_PARTS  # each class is dealt out in turn
    logits = features.new_empty(len(targets), n_classes)
    for part in range(_N_PARTS):
        held_out = parts == part
        others, their_targets = features[~held_out], targets[~held_out]
        centre = class_middle(others, their_targets)
        weight = regress(others.sub_(centre), their_targets)
        logits[held_out] = (features[held_out] - centre).flatten(1) @ weight.flatten(1).T
    return -class_middle(logits, targets)


def class_middle(values: Tensor, targets: Tensor) -> Tensor:
    """The mean of the classes' means."""
    return torch.tensordot(trial_shares(targets).to(values), values, 1)


def trial_shares(targets: Tensor) -> Tensor:
    """Each trial's weight, such that all classes weigh the same and all trials together 1."""
    shares = 1 / torch.bincount(targets)[targets]
    return shares / shares.sum()


def _largest_variance(rows: Tensor, shares: Tensor) -> float:
    """Along any direction, by power iteration."""
    direction = torch.randn(rows.shape[1], generator=torch.Generator().manual_seed(0)).to(rows)
    for _ in range(12):
        direction = (rows @ F.normalize(direction, dim=0) * shares) @ rows
    return float(direction.norm())
