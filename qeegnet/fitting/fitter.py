"""What fitting is for every kind of model: a `Fitter` takes a `Fit` to its checkpoints."""

import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from qeegnet.data.splitting.cases import CaseInputs
from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.devices import own_random_numbers
from qeegnet.fitting.settings import FitSettings
from qeegnet.kernels.threads import kernels_alone_use_threads
from qeegnet.models.circuits import Census
from qeegnet.models.contract import Predictor, Weights
from qeegnet.own_code import using
from qeegnet.quantum.remote import Bill
from qeegnet.stored.checkpoint import Checkpoint
from qeegnet.stored.learnt import LearntTrials, TrialTable
from qeegnet.stored.preprocessing import model_shape
from qeegnet.stored.results import History
from qeegnet.training.fold import FoldData

if TYPE_CHECKING:  # it imports Lightning, which takes seconds
    from qeegnet.fitting.observers import Observers


@dataclass
class Fit:
    """One fold to fit with one seed."""

    fold: FoldData
    seed: int
    device: torch.device
    folder: Path | None = None  # where a network saves its progress, and finds that of an earlier start
    on_epoch: Callable[[Mapping[str, Any]], None] = lambda metrics: None
    observers: "Observers | None" = None


class Fitted(NamedTuple):
    """What a fit gives. Where two of the checkpoints are the same, they are the same object."""

    best: Checkpoint
    last: Checkpoint
    validated: Checkpoint  # the model before it learnt from the validation cases, which is `best` if it never did
    history: History
    epoch: int | None  # of `best`
    circuits: Mapping[str, "CircuitHistory"] = {}  # by name


class CircuitHistory(NamedTuple):
    start: torch.Tensor  # its weights before the fit, in one row
    gradients: Mapping[int, float]  # their root mean square, by epoch


class BareWeights(NamedTuple):
    """A state dict as `init_from`. It says nothing of the data that it learnt from."""

    weights: Weights
    learnt: None = None


Start = Checkpoint | BareWeights


class Fitter(ABC):
    """Fits one model to any fold of one dataset, and holds what those fits share.

    Making one refuses what cannot work, before any training.
    """

    can_use_gpu = False
    shares_ideal_training = False  # under `ideal_training`, shots and noise leave its weights the same
    needs_threads = False  # torch's own threads speed it up, at the price of last digits that depend on their number
    n_parameters: int | None = None
    census: Census | None = None
    estimator: str | None = None  # the user's, in words
    n_rounds = 1  # the rows that a fit's history will have

    def __init__(self, settings: FitSettings, data: LabelledTrials, start: Start | None = None) -> None:
        self.settings, self.data, self.start, self.code = settings, data, start, settings.own_code()
        self.shape = model_shape(settings.data, data.trials.layout, len(data.classes))
        self.trial_table: TrialTable | None = None  # with one, checkpoints name whole recordings by their marks
        self.backends: set[str] = set()  # that its circuits run on

    @abstractmethod
    def fit(self, fit: Fit) -> Fitted:
        """Learn from one fold. The caller has entered `seeded`."""

    @abstractmethod
    def seconds(self, fold: FoldData) -> float:
        """A rough guess at a fit's time, only to judge whether starting workers pays."""

    @abstractmethod
    def bill(self, fold: FoldData) -> Bill:
        """The most circuits that fitting and scoring this fold send to remote devices."""

    @abstractmethod
    def bill_per_trial(self) -> Bill:
        """What predicting one trial sends."""

    @abstractmethod
    def summary(self) -> str:
        """A few words on the model, for the terminal."""

    def suits_gpu(self, gpu: torch.device) -> tuple[bool, str]:
        """Whether `device=auto` takes this GPU or the CPU, and why. It goes by the model and the trials' size alone."""
        return False, "it is fitted by scikit-learn"

    def warm_up(self, device: str) -> None:  # noqa: B027
        """Import and compile what a fit needs, so that no fold's time counts it, and forked workers inherit it."""

    def share_features(self, predictor: Predictor) -> Predictor:
        """Let the predictor of one of its checkpoints use what a frozen backbone has made of the trials."""
        return predictor

    def illustrations(self) -> dict[str, Any]:
        """The arrays behind the report's figures of the data as this model sees them."""
        return {}

    def examine(self, fit: Fit, fitted: Fitted) -> dict[str, Any]:
        """What each trained circuit has learnt, for the report."""
        return {}

    def shuffled_aurocs(self, n_folds: int, seed: int, seconds: float) -> list[float] | None:
        """What the whole study scores on shuffled labels, where that is needed. Empty if `seconds` are too few."""
        return None

    def inputs(self, cases: np.ndarray, checkpoint: Checkpoint) -> CaseInputs:
        """These cases of the dataset, for one of its checkpoints to predict."""
        return CaseInputs(self.data.trials, self.data.cases, cases, checkpoint.preprocessing.scaler)

    @contextmanager
    def seeded(self, fit: Fit) -> Iterator[None]:
        """The fit's own random numbers, sums that do not depend on the number of threads, and the code as planned."""
        of_python, of_numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
        try:
            with (
                own_random_numbers(fit.device),
                kernels_alone_use_threads(not self.needs_threads),
                using(self.code.values()),
            ):
                torch.manual_seed(fit.seed)
                random.seed(fit.seed)
                np.random.seed(fit.seed)  # noqa: NPY002
                yield
        finally:
            random.setstate(of_python)
            np.random.set_state(of_numpy)  # noqa: NPY002

    def learnt(self, fold: FoldData) -> LearntTrials:
        """What a model of this fold has learnt from."""
        rows = fold.learnt_rows()
        learnt = self.trial_table.learnt(rows) if self.trial_table else LearntTrials.of(self.data.trials, rows)
        return learnt.after(self.start.learnt) if self.start else learnt

    def _checkpoint(self, fold: FoldData, weights: Weights, recipe: dict[str, Any] | None = None) -> Checkpoint:
        code = {setting: part for setting, part in self.code.items() if setting.startswith("model.")}
        return Checkpoint(self.settings.model, fold.preprocessing, weights, recipe, learnt=self.learnt(fold), code=code)
