"""The arrays behind a pipeline's figures. They describe all the data, and no model learns from them."""

from typing import Any

import numpy as np
from scipy.stats import f_oneway
from sklearn.decomposition import PCA
from sklearn.preprocessing import minmax_scale, scale

from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.features import FidelityKernel, PhaseLocking
from qeegnet.features.base import BANDS
from qeegnet.features.eigenvalues import block_eigenvalues
from qeegnet.models.pipelines.settings import PipelineSettings

_SHOWN = 200  # cases, or trials, that a figure rests on


def _spread(n_rows: int) -> np.ndarray:
    return np.arange(0, n_rows, n_rows // _SHOWN + 1)


def _class_means(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.stack([values[targets == target].mean(0) for target in np.unique(targets[targets >= 0])])


def density(model: PipelineSettings, data: LabelledTrials, rho: np.ndarray, features: np.ndarray) -> dict[str, Any]:
    rows = _spread(len(rho))
    arrays = {"bands": list(model.bands or BANDS), "kernel_targets": data.targets[rows]}
    if model.features == "density_summary":
        rho, n_qubits = rho[:, :, 0], min(model.head.n_qubits, len(rows), features.shape[1], 10)
        angles = minmax_scale(PCA(n_qubits, svd_solver="full").fit_transform(scale(features[rows])), (0, np.pi))
        arrays["kernel_fidelity"] = FidelityKernel().fit_transform(angles)
    flat, standard = rho[rows].reshape(len(rows), -1), scale(features[rows])
    kernels = {
        "kernel_linear": standard @ standard.T,
        "kernel_Hilbert-Schmidt": (flat @ flat.conj().T).real / rho.shape[1],
    }
    return arrays | kernels | {"density": np.abs(_class_means(rho, data.targets))}


def eigenvalues(
    model: PipelineSettings, data: LabelledTrials, moments: np.ndarray, features: np.ndarray
) -> dict[str, Any]:
    length = model.block_length
    spectrum = block_eigenvalues(data.trials.X[_spread(len(data.trials))].astype(float), length)
    groups = [features[data.targets == target, 0] for target in range(len(data.classes))]
    statistic = {"statistic": features[:, 0], "statistic_targets": data.targets, "anova": list(f_oneway(*groups))}
    return {"eigenvalues": spectrum.ravel(), "ratio": spectrum.shape[-1] / length, **statistic}


def phase_locking(
    model: PipelineSettings, data: LabelledTrials, moments: np.ndarray, features: np.ndarray
) -> dict[str, Any]:
    targets = data.trial_targets
    rows = np.concatenate(
        [(own := np.flatnonzero(targets == target))[_spread(len(own))] for target in range(len(data.classes))]
    )
    return {"plv": _class_means(PhaseLocking().moments(data.trials.X[rows].astype(float)), targets[rows])}


def correlations(
    model: PipelineSettings, data: LabelledTrials, moments: np.ndarray, features: np.ndarray
) -> dict[str, Any]:
    return {"correlations": _class_means(features, data.targets)}
