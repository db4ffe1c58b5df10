"""A checkpoint's model, brought to life. Networks and pipelines answer to the same three calls.

`describe` takes scaled trials to values that can be averaged over a subject's windows, `finish`
takes those to features, and `decide` takes features to probabilities.
"""

import warnings
from typing import Any, Protocol

import numpy as np
import torch

from qeegnet.errors import InputError
from qeegnet.inference.checkpoint import Checkpoint
from qeegnet.models.network import Network
from qeegnet.models.settings import ModelSettings
from qeegnet.models.shape import Shape
from qeegnet.quantum import QuantumLayer
from qeegnet.quantum.remote import is_remote


class Runner(Protocol):
    batch_size: int

    @property
    def quantum_layer(self) -> QuantumLayer | None: ...
    def approve(self, n_trials: int) -> None: ...
    def describe(self, X: np.ndarray, sessions: np.ndarray | None, embedding: bool) -> np.ndarray: ...
    def finish(self, described: np.ndarray) -> np.ndarray: ...
    def decide(self, features: np.ndarray, embedding: bool) -> np.ndarray: ...


class NetworkRunner:
    """A network's windows are pooled at the very end, as probabilities or embeddings."""

    def __init__(self, checkpoint: Checkpoint, device: torch.device) -> None:
        with torch.random.fork_rng([]):  # loading a model must not move the caller's random numbers
            self.network = Network(checkpoint.shape, checkpoint.model)
        self.network.load_state_dict(checkpoint.weights)
        self.network.to(device).eval()
        self.device, self.batch_size = device, self.network.evaluation_batch

    @property
    def quantum_layer(self) -> QuantumLayer | None:
        return self.network.quantum_layer

    def approve(self, n_trials: int) -> None:
        if is_remote(self.network.settings.head.backend) and (layer := self.quantum_layer) is not None:
            layer.approve(0, n_trials * self.network.head.n_circuits)

    @torch.no_grad()
    def describe(self, X: np.ndarray, sessions: np.ndarray | None, embedding: bool) -> np.ndarray:
        x = torch.from_numpy(X).to(self.device)
        return (self.network.embed(x).cpu() if embedding else self.network(x).cpu().double().softmax(1)).numpy()

    def finish(self, described: np.ndarray) -> np.ndarray:
        return described

    def decide(self, features: np.ndarray, embedding: bool) -> np.ndarray:
        return features


class FixedFeatures:
    """The part of a pipeline that needs no fitting."""

    def __init__(self, model: ModelSettings, shape: Shape) -> None:
        from qeegnet.models.pipelines.parts import FEATURES

        self.name, self.transformer = model.features, FEATURES[model.features](model, shape).fixed
        self.batch_size = max(1, 2**19 // (shape.n_chans * shape.n_times))

    def approve(self, n_trials: int) -> None:
        """A pipeline's circuit gets all its inputs at once, and asks then."""

    def describe(self, X: np.ndarray, sessions: np.ndarray | None, embedding: bool) -> np.ndarray:
        extra: list[Any] = [sessions] if self.name == "qeeg" else []  # they may name the state of the eyes
        return self.transformer.moments(X.astype(np.float64), *extra)

    def finish(self, described: np.ndarray) -> np.ndarray:
        features = self.transformer.finish(described)
        if not (features.size and np.isfinite(features).all()):
            raise InputError(
                f"model.features={self.name} gives no finite values for these trials. It may need more channels."
            )
        return features


class PipelineRunner(FixedFeatures):
    def __init__(self, checkpoint: Checkpoint) -> None:
        from qeegnet.models.pipelines.storage import from_weights

        super().__init__(checkpoint.model, checkpoint.shape)
        self.pipeline = from_weights(checkpoint.weights)
        if checkpoint.model.classifier == "vqc":  # which may now run on another back end
            self.pipeline[-1].circuit = checkpoint.model.head.circuit_settings().plain()

    @property
    def quantum_layer(self) -> QuantumLayer | None:
        return self.pipeline[-1].layer() if hasattr(self.pipeline[-1], "layer") else None

    def decide(self, features: np.ndarray, embedding: bool) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for _, step in self.pipeline.steps[:-1]:
                features = step.transform(features)
            return features if embedding else self.pipeline[-1].predict_proba(features)


def runner_for(checkpoint: Checkpoint, device: torch.device) -> Runner:
    return PipelineRunner(checkpoint) if checkpoint.model.classifier else NetworkRunner(checkpoint, device)
