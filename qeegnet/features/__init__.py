"""scikit-learn transformers over trials of shape (trials, chans, times), and over the features that they give."""

from qeegnet.features.agate import AGate
from qeegnet.features.angles import AngleScaler, FidelityKernel
from qeegnet.features.covariance import Covariance, PcaCsp, StatisticsAndCovariance
from qeegnet.features.density import DensityMatrix, DensitySummary
from qeegnet.features.eigenvalues import EigenvalueStatistics
from qeegnet.features.phase import AGateInputs, PhaseLocking
from qeegnet.features.qeeg import QuantitativeEEG
from qeegnet.features.statistics import AmplitudeStatistics, TimeStatistics

__all__ = [
    "AGate",
    "AGateInputs",
    "AmplitudeStatistics",
    "AngleScaler",
    "Covariance",
    "DensityMatrix",
    "DensitySummary",
    "EigenvalueStatistics",
    "FidelityKernel",
    "PcaCsp",
    "PhaseLocking",
    "QuantitativeEEG",
    "StatisticsAndCovariance",
    "TimeStatistics",
]
