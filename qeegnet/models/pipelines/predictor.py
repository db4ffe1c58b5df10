"""A pipeline's way from trials to probabilities."""

import warnings
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from qeegnet.errors import InputError
from qeegnet.models.pipelines.parts import FEATURES
from qeegnet.models.pipelines.settings import PipelineSettings
from qeegnet.models.shape import Shape
from qeegnet.quantum import QuantumLayer


class FixedFeatures:
    """The part of a pipeline that needs no fitting."""

    def __init__(self, settings: PipelineSettings, shape: Shape) -> None:
        self.name, self.transformer = settings.features, FEATURES[settings.features](settings, shape).fixed
        self.joins_windows = self.transformer.joins_windows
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


class PipelinePredictor(FixedFeatures):
    network = None

    def __init__(self, settings: PipelineSettings, shape: Shape, pipeline: Pipeline) -> None:
        super().__init__(settings, shape)
        self.pipeline = pipeline

    @property
    def quantum_layer(self) -> QuantumLayer | None:
        return self.pipeline[-1].layer() if hasattr(self.pipeline[-1], "layer") else None

    def decide(self, features: np.ndarray, embedding: bool) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for _, step in self.pipeline.steps[:-1]:
                features = step.transform(features)
            return features if embedding else self.pipeline[-1].predict_proba(features)
