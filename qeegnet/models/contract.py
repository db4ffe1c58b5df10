"""What every kind of model does, so that runs, decoders and reports never ask which kind they have."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import nn

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.data.splitting.splits import Fold
from qeegnet.errors import InputError
from qeegnet.models.shape import Shape
from qeegnet.quantum import CircuitLayer, QuantumLayer
from qeegnet.quantum.description import Description
from qeegnet.quantum.drawing import Drawing
from qeegnet.quantum.family import CircuitSettings

Weights = dict[str, Any]
History = list[dict[str, Any]]  # a row of metrics for each epoch, or for each start of an optimiser
Refit = Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]  # (X, y, test X, seed) -> probabilities


class Workload(NamedTuple):
    """What a run asks of a model. The counts of trials are totals over all its fits and epochs."""

    shape: Shape
    n_fits: int  # folds times seeds
    n_cases: int  # in the whole dataset
    n_epochs: int  # of one fit
    batch_size: int
    n_trained: int  # trials that pass with gradients
    n_evaluated: int  # and without


class Cost(NamedTuple):
    """Of one fit."""

    seconds: float  # a rough guess, only to judge whether starting workers pays
    n_rounds: int  # the rows that its history will have


class Fitted(NamedTuple):
    """What a fit gives. Where two sets of weights are the same, they are the same object."""

    best: Weights
    last: Weights
    validated: Weights  # before the model learnt from the validation cases; `best` if it never did
    scaler: ChannelScaler
    history: History
    epoch: int | None  # of `best`


class FoldToFit(Protocol):
    """One fold, as a run offers it to a model. A model takes the fixed features, or has its network trained."""

    shape: Shape
    fold: Fold
    seed: int
    targets: np.ndarray  # of every case
    features: np.ndarray | None  # of every case, from the model's `fixed_features`
    is_tested: bool  # false in a search, which only needs validation scores

    def train_network(self, network: nn.Module) -> Fitted: ...


class Describer(Protocol):
    """The first two steps of a prediction. They are apart so that a subject's windows can be averaged between."""

    batch_size: int
    joins_windows: bool  # whether it wants a subject's adjoining windows as one long trial

    def approve(self, n_trials: int) -> None:
        """Ask before a remote device is given so many trials."""

    def describe(self, X: np.ndarray, sessions: np.ndarray | None, embedding: bool) -> np.ndarray:
        """From scaled trials to values that can be averaged."""

    def finish(self, described: np.ndarray) -> np.ndarray:
        """From those to features."""


class Predictor(Describer, Protocol):
    """A fitted model, ready to predict."""

    @property
    def network(self) -> nn.Module | None: ...
    @property
    def quantum_layer(self) -> QuantumLayer | CircuitLayer | None: ...

    def decide(self, features: np.ndarray, embedding: bool) -> np.ndarray:
        """From features to probabilities, or to what the final classifier sees."""


class Model(ABC):
    """A kind of model, with its settings. A new kind writes the abstract methods, and overrides what else fits."""

    is_baseline = False  # it only guesses
    has_circuit = False
    depends_on_seed = True
    needs_rate = False  # its settings are in hertz
    needs_threads = False  # torch's own threads speed it up, at the price of last digits that depend on their number

    @abstractmethod
    def check(self, workload: Workload, device: torch.device) -> int | None:
        """Refuse, before any training, what cannot work. Returns the number of trainable parameters, if it has one."""

    @abstractmethod
    def fit(self, task: FoldToFit) -> Fitted:
        """Learn from one fold."""

    @abstractmethod
    def predictor(self, shape: Shape, weights: Weights, device: torch.device) -> Predictor:
        """Bring fitted weights to life. Raises RuntimeError if they do not fit the settings."""

    @abstractmethod
    def controls(self) -> dict[str, Mapping[str, Any]]:
        """Its matched controls by name, each as changes to the model's settings. Empty if it has no circuit."""

    @abstractmethod
    def cost(self, workload: Workload) -> Cost:
        """What one fit will take."""

    def uses(self, setting: str) -> bool:
        """Whether a run's setting, given by its dotted name, means anything to this model."""
        return True

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """The settings that make a difference to it. Two models with the same ones are the same model."""

    def quick_refit(self, shape: Shape) -> Refit | None:
        """If a fit on its fixed features takes only milliseconds: a way to do that, for tests that need thousands."""
        return None

    def summary(self) -> str | None:
        """A few words for a model that has no count of parameters."""
        return None

    def own_parts(self) -> dict[str, str]:
        """The settings that name the user's code, with their references."""
        return {}

    def build_network(self, shape: Shape) -> nn.Module:
        """A new, untrained network."""
        raise InputError("This model is a feature pipeline and has no network. Train it with qeegnet.train.")

    def fixed_features(self, shape: Shape) -> Describer | None:
        """The part that needs no fitting, which a run computes once for all folds."""
        return None

    def storable(self, weights: Weights) -> Weights:
        """The weights as tensors and plain values."""
        return dict(weights)

    def circuit_settings(self) -> CircuitSettings | None:
        """Of a trained circuit of the built-in family."""
        return None

    def own_circuit(self) -> Description | None:
        """The user's circuit, if it has one that can be compiled. This may run their code."""
        return None

    def refuse_idle_settings(self) -> None:  # noqa: B027
        """Before a new training: settings that the user's own parts would ignore."""

    def circuit_to_draw(self) -> Drawing | None:
        """For the report. It runs no code that this process has not been given."""
        return None

    def illustrations(self, data: LabelledTrials, shape: Shape, described: Any, features: Any) -> dict[str, Any]:
        """For the report: the arrays behind the figures of its fixed features."""
        return {}
