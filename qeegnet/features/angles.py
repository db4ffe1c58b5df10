"""Features as rotation angles, and the kernel of the states that they encode."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin

from qeegnet.memory import require_memory
from qeegnet.quantum.analysis import encoded, states
from qeegnet.quantum.family import CircuitSettings, describe


class AngleScaler(TransformerMixin, BaseEstimator):
    """Turns features of (samples, features) into rotation angles: z-scores, clipped and stretched.

    Parameters
    ----------
    sigmas : float
        The z-score at which values are clipped.
    limit : float
        The angle in radians that it becomes. With pi the two extremes meet, as RY(-pi) and RY(pi) give one state.

    Examples
    --------
    >>> AngleScaler().fit_transform(np.random.default_rng(0).normal(size=(20, 4))).shape
    (20, 4)
    """

    def __init__(self, sigmas: float = 3, limit: float = np.pi) -> None:
        self.sigmas, self.limit = sigmas, limit

    def fit(self, X: np.ndarray, y: Any = None) -> Self:
        """Take each column's mean and deviation from `X`, of (samples, features). `y` is ignored."""
        self.mean_, self.std_ = X.mean(0), np.where(X.std(0) > 0, X.std(0), 1)
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        """The angles for `X`, of (samples, features)."""
        return ((X - self.mean_) / (self.std_ * self.sigmas)).clip(-1, 1) * self.limit


class FidelityKernel(TransformerMixin, BaseEstimator):
    """A quantum kernel: the overlap |<psi(x)|psi(y)>|^2 of each sample x with each training sample y.

    It takes angles of (samples, features) in radians, with a qubit per feature, and gives (samples, training samples).

    Parameters
    ----------
    circuit : dict, optional
        Settings of a `QuantumLayer`, of which only the encoding matters. By default, Qiskit's ZZ feature map.

    Examples
    --------
    >>> FidelityKernel().fit_transform(np.random.default_rng(0).normal(size=(20, 4))).shape
    (20, 20)
    """

    def __init__(self, circuit: dict[str, Any] | None = None) -> None:
        self.circuit = circuit

    def fit(self, X: np.ndarray, y: Any = None) -> Self:
        """Keep the angles `X`, of (samples, n_qubits), to hold later ones against. `y` is ignored."""
        self.support_ = np.array(X, np.float64)
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        """The fidelity of each row of angles in `X` with each fitted one: (samples, fitted samples)."""
        return np.abs(self._states(X).conj() @ self._states(self.support_).T) ** 2

    def _states(self, X: np.ndarray) -> np.ndarray:
        settings = CircuitSettings.parse(
            (self.circuit or {"encoding": "zz"})
            | {"n_qubits": X.shape[1], "readout": "z", "squash": "none", "scale_inputs": False}
        )
        require_memory(
            48 * len(X) * 2.0 ** X.shape[1], f"A kernel on {X.shape[1]} qubits", "Lower model.head.n_qubits."
        )
        described, inputs = describe(settings), torch.tensor(X, dtype=torch.float64)
        inputs = torch.nn.functional.pad(inputs, (0, settings.n_inputs - X.shape[1]))
        weights = inputs.new_zeros(settings.weight_shape).flatten()
        return states(described.circuit, encoded(described, inputs, weights), weights).numpy()
