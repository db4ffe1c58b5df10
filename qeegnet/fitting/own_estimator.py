"""Fits the user's scikit-learn classifier, on trials in microvolts."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.splitting.cases import ArrayInputs
from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.errors import ForeignError, InputError, explain, foreign_call
from qeegnet.fitting.fitter import Fit, Fitted, Fitter
from qeegnet.fitting.settings import FitSettings
from qeegnet.messages import waiting
from qeegnet.models.own_estimator import SETTING, EstimatorModel, EstimatorPredictor
from qeegnet.own_code import using
from qeegnet.quantum.remote import Bill
from qeegnet.training.fold import FoldData


class EstimatorFitter(Fitter):
    def __init__(self, settings: FitSettings, data: LabelledTrials) -> None:
        super().__init__(settings, data)
        self.model, self.unscaled = EstimatorModel(settings.model), ChannelScaler.identity(self.shape.n_chans)
        with waiting("Trying your classifier"), using(self.code.values()):
            data.trials.derived(repr(self.code), self._try)
            self.estimator = " ".join(repr(self.model.build(self.shape)).split())

    def _try(self) -> None:
        """On a few trials of each class, and if that fails on many. The result is thrown away."""
        targets, cause = self.data.trial_targets, None
        for most in (12, 300):
            rows = np.concatenate([np.flatnonzero(targets == k)[:most] for k in range(self.shape.n_outputs)])
            estimator = self.model.build(self.shape)
            try:
                with foreign_call():
                    predictor = EstimatorPredictor(self._fitted(estimator, rows), self.shape)
                    found = predictor.predict_proba(ArrayInputs(self.data.trials.X[rows[:2]]))
                    if found.shape != (2, self.shape.n_outputs):
                        raise ValueError("it gives no probability for each class")
                return
            except ForeignError as error:
                cause = error
        assert cause is not None
        raise InputError(
            f"{SETTING}: {self.settings.model.name} fails on these trials: {explain(cause)}. It gets an array of "
            "(trials, chans, times), so begin it with a step such as pyRiemann's Covariances or MNE's Vectorizer."
        ) from cause

    def _fitted(self, estimator: Any, rows: np.ndarray) -> Any:
        import mne

        with warnings.catch_warnings(action="ignore"), mne.use_log_level("ERROR"), threadpool_limits(1, "blas"):
            estimator.fit(self.data.trials.X[rows].astype(np.float64), self.data.trial_targets[rows])
        return estimator

    def fit(self, fit: Fit) -> Fitted:
        """It is scored on the validation trials, and then learns from them too."""
        fold, (_, train, val, _) = replace(fit.fold, scaler=self.unscaled), self.data.as_trials(fit.fold.cases)
        best = validated = self._checkpoint(
            fold, {"estimator": self._fitted(self.model.build(self.shape, fit.seed), train)}
        )
        if self.settings.test:
            estimator = self._fitted(self.model.build(self.shape, fit.seed), np.union1d(train, val))
            best = replace(best, weights={"estimator": estimator})
        fit.on_epoch(row := {"epoch": 1})
        return Fitted(best, best, validated, [row], None)

    def seconds(self, fold: FoldData) -> float:
        return 1

    def bill(self, fold: FoldData) -> Bill:
        return Bill()

    def bill_per_trial(self) -> Bill:
        return Bill()

    def summary(self) -> str:
        return "your own scikit-learn classifier"
