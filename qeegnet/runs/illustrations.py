"""The arrays behind a pipeline's figures. They describe all the data, and no model learns from them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import f_oneway
from sklearn.decomposition import PCA
from sklearn.preprocessing import minmax_scale, scale

from qeegnet.features import FidelityKernel, PhaseLocking
from qeegnet.features.base import BANDS
from qeegnet.features.eigenvalues import block_eigenvalues
from qeegnet.runs.plan import Plan

_SHOWN = 200  # cases, or trials, that a figure rests on


def _spread(n_rows: int) -> np.ndarray:
    return np.arange(0, n_rows, n_rows // _SHOWN + 1)


def _class_means(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.stack([values[targets == target].mean(0) for target in np.unique(targets[targets >= 0])])


def _density(plan: Plan, rho: np.ndarray, features: np.ndarray) -> dict[str, Any]:
    rows, model = _spread(len(rho)), plan.settings.model
    arrays = {"bands": list(model.bands or BANDS), "kernel_targets": plan.targets[rows]}
    if model.features == "density_summary":
        rho, n_qubits = rho[:, :, 0], min(model.head.n_qubits, len(rows), features.shape[1], 10)
        angles = minmax_scale(PCA(n_qubits, svd_solver="full").fit_transform(scale(features[rows])), (0, np.pi))
        arrays["kernel_fidelity"] = FidelityKernel().fit_transform(angles)
    flat, standard = rho[rows].reshape(len(rows), -1), scale(features[rows])
    kernels = {
        "kernel_linear": standard @ standard.T,
        "kernel_Hilbert-Schmidt": (flat @ flat.conj().T).real / rho.shape[1],
    }
    return arrays | kernels | {"density": np.abs(_class_means(rho, plan.targets))}


def _eigenvalues(plan: Plan, moments: np.ndarray, features: np.ndarray) -> dict[str, Any]:
    length = plan.settings.model.block_length
    spectrum = block_eigenvalues(plan.trials.X[_spread(len(plan.trials))].astype(float), length)
    groups = [features[plan.targets == target, 0] for target in range(len(plan.classes))]
    statistic = {"statistic": features[:, 0], "statistic_targets": plan.targets, "anova": list(f_oneway(*groups))}
    return {"eigenvalues": spectrum.ravel(), "ratio": spectrum.shape[-1] / length, **statistic}


def _phase_locking(plan: Plan, moments: np.ndarray, features: np.ndarray) -> dict[str, Any]:
    targets = plan.targets if plan.cases.of_trial is None else plan.targets[plan.cases.of_trial]
    rows = np.concatenate(
        [(own := np.flatnonzero(targets == target))[_spread(len(own))] for target in range(len(plan.classes))]
    )
    return {"plv": _class_means(PhaseLocking().moments(plan.trials.X[rows].astype(float)), targets[rows])}


_BY_FEATURES: dict[str, Callable[[Plan, Any, Any], dict[str, Any]]] = {
    **dict.fromkeys(["density", "hilbert_schmidt", "density_summary"], _density),
    "eigenvalues": _eigenvalues,
    **dict.fromkeys(["plv", "agate", "agate_inputs"], _phase_locking),
}


def illustrations(plan: Plan) -> dict[str, Any]:
    make = _BY_FEATURES.get(plan.settings.model.features)
    return (
        make(plan, plan.described, plan.features) | {"ch_names": plan.shape.ch_names or plan.trials.layout.ch_names}
        if make
        else {}
    )
