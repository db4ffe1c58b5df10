"""Fits a feature pipeline. Its fixed features are computed once, for all folds."""

import logging
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn import config_context
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.splitting.cases import CaseInputs
from qeegnet.data.splitting.folds import Folds
from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.data.splitting.splits import Fold
from qeegnet.errors import InputError
from qeegnet.features import FidelityKernel
from qeegnet.features.filter_bank import BandTangents
from qeegnet.fitting.fitter import Fit, Fitted, Fitter
from qeegnet.fitting.settings import FitSettings
from qeegnet.messages import waiting
from qeegnet.models.pipelines.model import FixedFeatures, PipelineModel
from qeegnet.models.pipelines.parts import CLASSIFIERS, FEATURES
from qeegnet.models.pipelines.settings import PipelineSettings
from qeegnet.models.pipelines.vqc import VQClassifier, most_circuits
from qeegnet.models.shape import Shape
from qeegnet.quantum import QuantumLayer
from qeegnet.quantum.remote import Bill
from qeegnet.stored.checkpoint import Checkpoint
from qeegnet.training.fold import FoldData

log = logging.getLogger("qeegnet")

MOST_SHUFFLES = 100
_FEWEST_SHUFFLES = 20


class PipelineFitter(Fitter):
    def __init__(self, settings: FitSettings, data: LabelledTrials) -> None:
        super().__init__(settings, data)
        model = PipelineModel(settings.model)
        self.classifier, self.is_baseline = model.classifier, model.is_baseline
        self.unscaled = ChannelScaler.identity(self.shape.n_chans)
        with waiting("Computing the features"):
            fixed = FixedFeatures(settings.model, self.shape)
            inputs = CaseInputs(data.trials, data.cases, np.arange(len(data.cases)), self.unscaled)
            key = repr([settings.model.features, settings.data.unit, vars(fixed.transformer)])
            self.moments = data.trials.derived(key, lambda: fixed.moments(inputs))
            self.features = fixed.from_moments(self.moments)
        model.require_classes(self.shape.n_outputs)
        self.layer: QuantumLayer | None = None  # as large as the one that it trains may be
        if self.classifier.trains_circuit:
            with torch.random.fork_rng([]):
                self.layer = QuantumLayer(**settings.model.head.circuit_settings().plain())
            self.backends = {self.layer.settings.backend}
            self.n_rounds = settings.model.vqc.restarts + settings.model.vqc.warm_starts

    def fit(self, fit: Fit) -> Fitted:
        """A pipeline that has no use for the validation cases is scored on them, and then learns from them too."""
        X, y, (_, train, val, _) = self.features, self.data.targets, fit.fold.cases
        with warnings.catch_warnings(), threadpool_limits(1, "blas"):  # threads would change the last digits
            warnings.simplefilter("ignore")  # about constant features and convergence
            model = self._with_angle_range(y, fit.fold.cases, fit.seed)
            pipeline = fit_pipeline(model, self.shape, X[train], y[train], fit.seed, (X[val], y[val]))
            best = validated = self._checkpoint(replace(fit.fold, scaler=self.unscaled), {"pipeline": pipeline})
            if self.settings.test and not self.classifier.trains_circuit:
                both = np.union1d(train, val)
                best = replace(best, weights={"pipeline": fit_pipeline(model, self.shape, X[both], y[both], fit.seed)})
        history = getattr(pipeline[-1], "history_", [{"epoch": 1}])
        if model is not self.settings.model:
            history[0]["angle_range"] = model.angle_range
        for row in history:
            fit.on_epoch(row)
        return Fitted(best, best, validated, history, None)

    def inputs(self, cases: np.ndarray, checkpoint: Checkpoint) -> CaseInputs:
        return replace(super().inputs(cases, checkpoint), features=self.features[cases])

    def seconds(self, fold: FoldData) -> float:
        return 3 if self.classifier.is_slow else 0.2

    def bill(self, fold: FoldData) -> Bill:
        if self.layer is None:
            return Bill()
        most_samples = self.shape.n_outputs * len(self.features)  # after SMOTE
        return self.layer.bill(0, most_circuits(self.layer, self.settings.model.vqc, most_samples) + len(self.features))

    def bill_per_trial(self) -> Bill:
        return self.layer.bill(0, 1) if self.layer else Bill()

    def summary(self) -> str:
        return PipelineModel(self.settings.model).parts()

    def illustrations(self) -> dict[str, Any]:
        if (illustrate := FEATURES[self.settings.model.features].illustrate) is None:
            return {}
        names = self.shape.ch_names or self.data.trials.layout.ch_names
        return illustrate(self.settings.model, self.data, self.moments, self.features) | {"ch_names": names}

    def shuffled_aurocs(self, n_folds: int, seed: int, seconds: float) -> list[float] | None:
        """For a cross-validated cohort: the whole study again, many times. Every model gets the same shuffles.

        Scores pooled over folds are not independent, since each subject also trains the models that test the others.
        Only refitting shows how far that lets the AUROC stray.
        """
        settings = self.settings
        applies = settings.data.unit == "subject" and settings.test and n_folds > 1 and settings.transfer.trials is None
        if self.is_baseline or self.classifier.is_slow or not (applies and seconds):
            return None
        rng, aurocs, started = np.random.default_rng(settings.split.seed), [], time.monotonic()
        labelled = np.flatnonzero(self.data.targets >= 0)
        unchecked = config_context(skip_parameter_validation=True)  # the real folds have checked the same parameters
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1, "blas"), unchecked:
            for number in range(MOST_SHUFFLES):
                order = np.arange(len(self.data.targets))
                order[labelled] = rng.permutation(labelled)
                # It stops once the fewest shuffles are out of reach. The first fits may be slow for their imports.
                deadline = started + seconds * min(1, (number + 4) / _FEWEST_SHUFFLES)
                with waiting(f"Measuring chance on shuffled labels ({number + 1} of {MOST_SHUFFLES})"):
                    try:
                        aurocs.append(self._cross_validate(order, seed, deadline))
                    except InputError:  # these labels leave a fold without a class
                        continue
                    except TimeoutError:
                        break
        aurocs = [auroc for auroc in aurocs if np.isfinite(auroc)]
        if len(aurocs) < _FEWEST_SHUFFLES:
            log.warning("Shuffling takes more than shuffle_seconds=%g, so a more cautious test is used.", seconds)
        return aurocs if len(aurocs) >= _FEWEST_SHUFFLES else []

    def _cross_validate(self, order: np.ndarray, seed: int, deadline: float) -> float:
        """The AUROC with subject i given the label of subject `order[i]`, and the folds stratified anew."""
        from qeegnet.training.metrics import one_score

        data, X = self.data, self.features
        table, targets = data.cases.table | {"label": data.cases.table["label"][order]}, data.targets[order]
        totals, n_tests = np.zeros((len(targets), len(data.classes))), np.zeros(len(targets))
        for fold in Folds(table, self.settings.split, data.kinship.of_cases(data.cases.of_trial)):
            if time.monotonic() > deadline:
                raise TimeoutError
            known, model = np.union1d(fold.train, fold.val), self._with_angle_range(targets, fold, seed)
            pipeline = fit_pipeline(model, self.shape, X[known], targets[known], seed)
            totals[fold.test] += pipeline.predict_proba(X[fold.test])
            n_tests[fold.test] += 1
        tested = n_tests > 0
        return one_score("auroc", totals[tested] / n_tests[tested, None], targets[tested])

    def _with_angle_range(self, y: np.ndarray, fold: Fold, seed: int) -> PipelineSettings:
        """The model, with the range of a kernel's angles that has the lowest loss on the validation cases."""
        model, X, (_, train, val, _) = self.settings.model, self.features, fold
        if model.angle_range is not None or not self.classifier.angle_ranges:
            return model

        def loss(candidate: PipelineSettings) -> float:
            probabilities = fit_pipeline(candidate, self.shape, X[train], y[train], seed).predict_proba(X[val])
            return np.average(
                -np.log(probabilities[np.arange(len(val)), y[val]]), weights=1 / np.bincount(y[val])[y[val]]
            )

        return min((model.with_changes(angle_range=factor) for factor in self.classifier.angle_ranges), key=loss)


def fit_pipeline(
    model: PipelineSettings,
    shape: Shape,
    X: np.ndarray,
    y: np.ndarray,
    seed: int,
    validation: tuple[np.ndarray, np.ndarray] | None = None,
) -> Pipeline:
    """Fit all that follows the fixed features.

    SMOTE adds to what the classifier learns from, and is no step of the result.
    """
    chosen = FEATURES[model.features]
    last = CLASSIFIERS[model.classifier or ""]
    steps = []

    def add(*transformers: Any) -> None:
        nonlocal X
        for transformer in transformers:
            X = (
                transformer.fit_transform(X, y)
                if isinstance(transformer, BandTangents)
                else transformer.fit(X, y).transform(X)
            )
            steps.append(transformer)

    add(*chosen.fitted(shape))
    if chosen.standardised and not last.takes_only:
        add(StandardScaler())
    if model.top_features and model.top_features < X.shape[1]:
        add(SelectKBest(k=model.top_features))
    if model.components and model.components < X.shape[1]:
        add(PCA(min(model.components, len(X)), svd_solver="full"))
    *transformers, classifier = last.steps(model, X.shape, seed)
    kernels = [step for step in transformers if isinstance(step, FidelityKernel)]
    add(*(step for step in transformers if step not in kernels))
    if model.smote and (rarest := np.bincount(y).min()) > 1:
        from imblearn.over_sampling import SMOTE

        X, y = SMOTE(k_neighbors=min(5, rarest - 1), random_state=seed).fit_resample(X, y)
    add(*kernels)  # a kernel is against all that the classifier learns from, SMOTE's samples too
    if isinstance(classifier, VQClassifier) and validation:
        classifier.fit(X, y, (make_pipeline(*steps).transform(validation[0]), validation[1]))
    else:
        classifier.fit(X, y)
    return make_pipeline(*steps, classifier)
