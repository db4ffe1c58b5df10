"""The fitter for each kind of model."""

import torch

from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.fitting.fitter import Fitter, Start
from qeegnet.fitting.network import NetworkFitter
from qeegnet.fitting.own_estimator import EstimatorFitter
from qeegnet.fitting.settings import FitSettings
from qeegnet.models.network_model import NetworkModel
from qeegnet.models.settings import model_for


def fitter_for(settings: FitSettings, data: LabelledTrials, start: Start | None, device: torch.device) -> Fitter:
    if isinstance(model_for(settings.model), NetworkModel):
        return NetworkFitter(settings, data, start, device)
    if settings.model.estimator:
        return EstimatorFitter(settings, data)
    from qeegnet.fitting.pipeline import PipelineFitter  # imports scikit-learn

    return PipelineFitter(settings, data)
