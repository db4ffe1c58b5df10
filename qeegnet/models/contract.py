"""What every kind of model does: it says what it is and which settings it reads, and it predicts with fitted weights.

How weights are fitted differs by kind, and is the business of `qeegnet.fitting`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from qeegnet.data.splitting.cases import Inputs
from qeegnet.errors import InputError
from qeegnet.models.circuits import Census
from qeegnet.models.shape import Shape
from qeegnet.quantum import CircuitLayer
from qeegnet.quantum.description import Description
from qeegnet.quantum.finding import Survey
from qeegnet.schema import Idle

Weights = dict[str, Any]


class Predictor(ABC):
    """A fitted model. Its methods give a row for each case."""

    network: nn.Module | None = None
    circuits: Mapping[str, CircuitLayer] = {}

    @abstractmethod
    def predict_proba(self, inputs: Inputs) -> np.ndarray: ...

    @abstractmethod
    def embed(self, inputs: Inputs) -> np.ndarray:
        """What the final classifier sees."""

    def parts_logits(self, inputs: Inputs) -> dict[str, np.ndarray]:
        """What each linear path adds to the logits, by its name."""
        return {}


class Model(ABC):
    """A kind of model, with its settings. Only the methods that say so may run the user's code."""

    has_circuit: bool  # by its settings; only a `Census` knows what the user's own modules hold
    depends_on_seed: bool
    starts_at_random: bool  # from weights or angles whose luck all folds of one seed would share
    needs_rate: bool  # its settings are in hertz
    is_baseline: bool  # it only guesses
    learns_in_epochs: bool  # from a random start, on z-scored trials, by a recipe

    @abstractmethod
    def reads(self, setting: str) -> bool:
        """Whether a run's setting, or a group of them, makes a difference to it. Names are dotted."""

    def varies_with(self, setting: str) -> bool:
        """Whether other values of a setting could change its scores, so that a search or a grid should try them."""
        return self.reads(setting) and not self.is_baseline

    @abstractmethod
    def refusal_of(self, setting: str) -> str | None:
        """If a setting that it does not read asks for work: the sentence that refuses it."""

    @abstractmethod
    def idle_settings(self) -> Iterator[Idle]:
        """Those that it reads, and that its other settings or the user's code leave without effect. Runs that code."""

    @abstractmethod
    def predictor(self, shape: Shape, weights: Weights, device: torch.device) -> Predictor:
        """Bring fitted weights to life. Raises `Misfit` if they do not fit the settings. Runs the user's code."""

    @abstractmethod
    def storable(self, weights: Weights) -> Weights:
        """The weights as tensors and plain values."""

    @abstractmethod
    def controls(self, census: Census | None = None, only: Sequence[str] | None = None) -> dict[str, Mapping[str, Any]]:
        """Its matched controls by name, each as changes to the model's settings. Runs the user's code.

        They replace the circuits in its `census`, or `only` those of some names.
        """

    @abstractmethod
    def circuit(self) -> Description | None:
        """The circuit of its head or its classifier, if it has one that we can describe. Runs the user's code."""

    def has_circuits_to_find(self) -> bool:
        """Whether it may hold others than `circuit`, which only a `survey` shows. Runs the user's code."""
        return False

    def survey(self, shape: Shape) -> Survey:
        """The circuit layers of a new model for such data. Runs the user's code."""
        return Survey({}, {}, [])

    @abstractmethod
    def summary(self, census: Census | None = None) -> str:
        """What it consists of, in a few sentences."""

    @abstractmethod
    def in_the_circuits_place(self, control: str) -> str:
        """What one of its controls has where it has its circuit, in words."""


class Misfit(Exception):
    """Stored weights are not those of the model that their settings describe."""


class NotStored(InputError):
    """A checkpoint lacks its model, which only pickle could have held."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"This checkpoint cannot be loaded: {reason}")
        self.reason = reason
