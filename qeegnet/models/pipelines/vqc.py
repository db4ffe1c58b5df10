"""The variational quantum classifier, and its optimisers."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from qeegnet.models.pipelines.classifiers import Probabilistic
from qeegnet.models.pipelines.settings import VQCSettings
from qeegnet.quantum import QuantumLayer

_TRUST_RADIUS = 0.2  # COBYLA's first, as in Table 4.5 of Murray 2025


class Problem:
    """The loss as a function of the angles. `draw` moves on to a new mini-batch."""

    def __init__(
        self, layer: QuantumLayer, X: np.ndarray, y: np.ndarray, n_classes: int, settings: VQCSettings
    ) -> None:
        self.layer, self.n_classes, self.settings = layer, n_classes, settings
        self.everything = self.batch = _as_inputs(layer, X), torch.as_tensor(y)

    def draw(self) -> None:
        if self.settings.batch_size:
            rows = torch.randperm(len(self.everything[1]))[: self.settings.batch_size]
            self.batch = self.everything[0][rows], self.everything[1][rows]

    def probabilities(self, angles: Tensor) -> Tensor:
        outputs = torch.func.functional_call(self.layer, {"weight": angles.view_as(self.layer.weight)}, self.batch[0])
        return _class_probabilities(outputs, self.n_classes)

    def loss_of(self, probabilities: Tensor) -> Tensor:
        if self.settings.loss == "cross_entropy":
            return torch.nn.functional.nll_loss(probabilities.clamp(min=1e-7).log(), self.batch[1])
        return (probabilities - torch.eye(self.n_classes)[self.batch[1]]).square().mean()

    def loss(self, angles: Tensor) -> Tensor:
        return self.loss_of(self.probabilities(angles).double())


def _as_inputs(layer: QuantumLayer, X: np.ndarray) -> Tensor:
    return torch.nn.functional.pad(torch.tensor(X, dtype=torch.float32), (0, layer.n_inputs - X.shape[1]))


def _class_probabilities(outputs: Tensor, n_classes: int) -> Tensor:
    """Of two classes, even parity is the first. Of more, a basis state votes for its index modulo their number."""
    if n_classes == 2:
        return torch.cat([1 + outputs, 1 - outputs], 1).clamp(0, 2) / 2
    return outputs @ torch.eye(n_classes)[torch.arange(outputs.shape[1]) % n_classes]


def finite_difference(problem: Problem, angles: Tensor, step: float = 0.01) -> Tensor:
    return torch.stack(
        [problem.loss(angles + shift) - problem.loss(angles - shift) for shift in step * torch.eye(len(angles))]
    ) / (2 * step)


def parameter_shift(problem: Problem, angles: Tensor) -> Tensor:
    """The rule gives the derivatives of the probabilities, not of the loss, so the chain rule follows it."""
    with torch.enable_grad():
        probabilities = problem.probabilities(angles).requires_grad_()
        (slope,) = torch.autograd.grad(problem.loss_of(probabilities), probabilities)
    shifts = torch.pi / 2 * torch.eye(len(angles))
    return torch.stack(
        [(slope * (problem.probabilities(angles + s) - problem.probabilities(angles - s))).sum() / 2 for s in shifts]
    )


def exact(problem: Problem, angles: Tensor) -> Tensor:
    with torch.enable_grad():
        angles = angles.detach().requires_grad_()
        return torch.autograd.grad(problem.loss(angles), angles)[0]


def _descend(
    gradient: Callable[[Problem, Tensor], Tensor], kind: Any, lr: float, problem: Problem, angles: Tensor
) -> Tensor:
    optimiser = kind([angles], problem.settings.step or lr)
    for _ in range(problem.settings.iterations):
        problem.draw()
        angles.grad = gradient(problem, angles).float()
        optimiser.step()
    return angles


def _spsa(problem: Problem, angles: Tensor) -> Tensor:
    """With Spall's decaying gains."""
    n_steps = problem.settings.iterations
    for k in range(n_steps):
        problem.draw()
        gain, shift = (problem.settings.step or 10) / (k + 1 + n_steps / 10) ** 0.602, 0.2 / (k + 1) ** 0.101
        direction = 2.0 * torch.randint(2, angles.shape) - 1
        slope = (problem.loss(angles + shift * direction) - problem.loss(angles - shift * direction)) / (2 * shift)
        angles = angles - gain * float(slope) * direction
    return angles


def _cobyla(problem: Problem, angles: Tensor) -> Tensor:
    """It compares losses from different evaluations, so one mini-batch serves a whole start."""
    problem.draw()
    options = {
        "maxiter": max(problem.settings.iterations, len(angles) + 2),
        "rhobeg": problem.settings.step or _TRUST_RADIUS,
    }
    found = minimize(
        lambda x: float(problem.loss(torch.tensor(x).float())),
        angles.double().numpy(),
        method="COBYLA",
        options=options,
    )
    return torch.tensor(found.x).float()


OPTIMISERS: dict[str, Callable[[Problem, Tensor], Tensor]] = {
    "cobyla": _cobyla,
    "spsa": _spsa,
    "finite_difference": partial(_descend, finite_difference, torch.optim.SGD, 5.0),
    "parameter_shift": partial(_descend, parameter_shift, torch.optim.SGD, 5.0),
    "adam": partial(_descend, exact, torch.optim.Adam, 0.1),
}


def most_circuits(layer: QuantumLayer, settings: VQCSettings, n_samples: int) -> int:
    """A bound on what a fit sends to a device."""
    assert layer.circuit is not None
    per_step = {"cobyla": 1, "spsa": 2}.get(settings.optimiser, 2 * len(layer.circuit.gates) + 1)
    per_start = max(settings.iterations, layer.weight.numel() + 2) * per_step * (settings.batch_size or n_samples)
    return (settings.restarts + settings.warm_starts) * (per_start + 2 * n_samples)


class VQClassifier(Probabilistic):
    """A circuit with a qubit per feature, which classifies angles by its parity.

    `circuit` and `training` hold the settings under `model.head` and `model.vqc`.
    """

    def __init__(
        self, circuit: dict[str, Any] | None = None, training: dict[str, Any] | None = None, seed: int = 0
    ) -> None:
        self.circuit, self.training, self.seed = circuit, training, seed

    def layer(self) -> QuantumLayer:
        options: dict[str, Any] = {"ansatz": "real_amplitudes", "n_layers": 3} | (self.circuit or {})
        if options.get("encoding") != "amplitude":
            options["n_qubits"] = self.n_features_in_
        options |= {"readout": "parity" if len(self.classes_) == 2 else "probabilities", "scale_inputs": False}
        with torch.random.fork_rng([]):
            layer = QuantumLayer(**options)
        if hasattr(self, "angles_"):
            layer.weight.data = torch.tensor(self.angles_).view_as(layer.weight)
        return layer.requires_grad_(False)

    @torch.no_grad()
    def fit(self, X: np.ndarray, y: np.ndarray, validation: tuple[np.ndarray, np.ndarray] | None = None) -> Self:
        """Random starts, then warm starts from the best so far.

        `validation` judges them; by default, the training data do.
        """
        settings = VQCSettings.parse(self.training or {}, "model.vqc.")
        self.classes_, self.n_features_in_ = np.unique(y), X.shape[1]
        layer = self.layer()
        problem, judge = (
            Problem(layer, rows, np.searchsorted(self.classes_, labels), len(self.classes_), settings)
            for rows, labels in ((X, y), validation or (X, y))
        )
        layer.approve(0, most_circuits(layer, settings, len(X)))
        self.history_: list[dict[str, float]] = []
        with torch.random.fork_rng([]):
            torch.manual_seed(self.seed)
            best, lowest = layer.weight.flatten(), np.inf
            for start in range(settings.restarts + settings.warm_starts):
                angles = 2 * torch.pi * torch.rand(len(best)) if start < settings.restarts else best.clone()
                angles = OPTIMISERS[settings.optimiser](problem, angles)
                problem.batch = problem.everything
                losses = {"train_loss": float(problem.loss(angles)), "val_loss": float(judge.loss(angles))}
                self.history_.append({"epoch": start + 1, **losses})
                if losses["val_loss"] < lowest:
                    best, lowest = angles, losses["val_loss"]
        self.angles_ = best.numpy()
        return self

    @torch.no_grad()
    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        layer = self.layer().eval()
        probabilities = _class_probabilities(layer(_as_inputs(layer, X)), len(self.classes_)).double()
        return (probabilities / probabilities.sum(1, keepdim=True)).numpy()
