"""The tables of features and of classifiers. An entry says all that the rest of the package knows of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import MinMaxScaler
from sklearn.tree import DecisionTreeClassifier

from qeegnet import features
from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.features.base import TrialFeatures
from qeegnet.features.cca import CanonicalCorrelations
from qeegnet.features.filter_bank import BandCovariances, BandTangents
from qeegnet.models.pipelines import illustrations
from qeegnet.models.pipelines.classifiers import AGateTemplates, MarginSVM, StrongestFeature
from qeegnet.models.pipelines.settings import PipelineSettings
from qeegnet.models.pipelines.vqc import VQClassifier
from qeegnet.models.shape import Shape
from qeegnet.quantum.family import CircuitSettings


class Nothing(TrialFeatures):
    def moments(self, X: np.ndarray) -> np.ndarray:
        return np.zeros((len(X), 1))


class Features(NamedTuple):
    """`fixed` needs no fitting, so it is computed once for all folds. `fitted` follows it, within a fold."""

    words: str
    fixed: Callable[[PipelineSettings, Any], TrialFeatures]  # of the settings and the data's Shape
    fitted: Callable[[Shape], list[Any]] = lambda shape: []
    standardised: bool = True
    reads: tuple[str, ...] = ()  # its own settings under `model`
    needs_rate: bool = False
    takes_sessions: bool = False  # which may name the state of the eyes
    has_circuit: bool = False
    illustrate: Callable[[PipelineSettings, LabelledTrials, Any, Any], dict[str, Any]] | None = None


def _riemann(name: str, **options: Any) -> Any:
    from pyriemann import estimation, spatialfilters, tangentspace

    return next(
        getattr(module, name) for module in (spatialfilters, tangentspace, estimation) if hasattr(module, name)
    )(**options)


def _xdawn(shape: Shape) -> list[Any]:
    filters = _riemann("XdawnCovariances", nfilter=min(4, shape.n_chans), estimator="oas", xdawn_estimator="oas")
    return [filters, _riemann("TangentSpace")]


_IN_BANDS: dict[str, Any] = {"reads": ("bands",), "needs_rate": True}

FEATURES = {
    "none": Features("nothing", lambda model, shape: Nothing()),
    "pca_csp": Features(
        "principal components of the channels' statistics, and common spatial patterns",
        lambda model, shape: features.StatisticsAndCovariance(),
        lambda shape: [features.PcaCsp()],
    ),
    "time_statistics": Features("statistics of each channel's signal", lambda model, shape: features.TimeStatistics()),
    "density": Features(
        "a density matrix of the channels in each frequency band",
        lambda model, shape: features.DensityMatrix(shape.sfreq, model.bands),
        illustrate=illustrations.density,
        **_IN_BANDS,
    ),
    "hilbert_schmidt": Features(
        "a density matrix of the channels in each frequency band, under the Hilbert-Schmidt product",
        lambda model, shape: features.DensityMatrix(shape.sfreq, model.bands, True),
        standardised=False,
        illustrate=illustrations.density,
        **_IN_BANDS,
    ),
    "density_summary": Features(
        "summaries of each frequency band's density matrix, such as its entropy and purity",
        lambda model, shape: features.DensitySummary(shape.sfreq, model.bands),
        illustrate=illustrations.density,
        **_IN_BANDS,
    ),
    "qeeg": Features(
        "band powers, their ratios, coherence and covariance",
        lambda model, shape: features.QuantitativeEEG(shape.sfreq, model.bands, shape.ch_names),
        takes_sessions=True,
        **_IN_BANDS,
    ),
    "eigenvalues": Features(
        "a statistic of the eigenvalues of the channels' covariance",
        lambda model, shape: features.EigenvalueStatistics(model.block_length, model.test_function, model.spectrum),
        reads=("block_length", "test_function", "spectrum"),
        illustrate=illustrations.eigenvalues,
    ),
    "amplitude_statistics": Features(
        "statistics of each channel's amplitude", lambda model, shape: features.AmplitudeStatistics()
    ),
    "plv": Features(
        "how steadily each pair of channels keeps in phase (the phase-locking value)",
        lambda model, shape: features.PhaseLocking(),
        illustrate=illustrations.phase_locking,
    ),
    "agate_inputs": Features(
        "the angles that the A-Gate circuit takes as its input",
        lambda model, shape: features.AGateInputs(),
        illustrate=illustrations.phase_locking,
    ),
    "agate": Features(
        "the measurements of the A-Gate quantum circuit",
        lambda model, shape: features.AGate(model.head.control != "no_entanglement"),
        has_circuit=True,
        illustrate=illustrations.phase_locking,
    ),
    "csp": Features(
        "the power of common spatial patterns, which are mixtures of channels that tell the classes apart",
        lambda model, shape: features.Covariance(),
        lambda shape: [_riemann("CSP", nfilter=min(6, shape.n_chans))],
        standardised=False,
    ),
    "tangent": Features(
        "the channels' covariance, flattened into a tangent space",
        lambda model, shape: features.Covariance(),
        lambda shape: [_riemann("TangentSpace")],
        standardised=False,
    ),
    "filter_bank": Features(
        "the channels' covariance in each of several frequency bands, flattened into tangent spaces",
        lambda model, shape: BandCovariances(shape.sfreq, model.bands),
        lambda shape: [BandTangents()],
        standardised=False,
        **_IN_BANDS,
    ),
    "xdawn": Features(
        "covariances of the evoked response after xDAWN's spatial filters",
        lambda model, shape: TrialFeatures(),
        _xdawn,
        standardised=False,
    ),
    "cca": Features(
        "the signal's canonical correlation with sine waves at each flicker frequency",
        lambda model, shape: CanonicalCorrelations(shape.sfreq, model.frequencies or (), model.harmonics),
        standardised=False,
        reads=("frequencies", "harmonics"),
        needs_rate=True,
        illustrate=illustrations.correlations,
    ),
}


class Classifier(NamedTuple):
    words: str
    steps: Callable[[PipelineSettings, tuple[int, ...], int], list[Any]]  # of the training features' shape, and a seed
    reads: tuple[str, ...] = ()  # its own settings under `model`
    is_random: bool = False
    is_slow: bool = False  # a fit takes seconds, and not milliseconds
    has_circuit: bool = False
    trains_circuit: bool = False  # it then needs the validation cases, and can run on any back end
    takes_only: str | None = None  # the one kind of features that it reads, as they are
    angle_ranges: tuple[float, ...] = ()  # among which the validation cases choose


def _reduced_to(width: int, size: tuple[int, ...]) -> list[Any]:
    return [PCA(min(width, size[0]), svd_solver="full")] if size[1] > width else []


def _vqc(model: PipelineSettings, size: tuple[int, ...], seed: int) -> list[Any]:
    classifier = VQClassifier(model.head.circuit_settings().plain(), model.vqc.plain(), seed)
    return [
        *_reduced_to(model.head.n_inputs, size),
        features.AngleScaler(limit=np.pi * (model.angle_range or 1)),
        classifier,
    ]


def _fidelity_svm(model: PipelineSettings, size: tuple[int, ...], seed: int) -> list[Any]:
    kernel = features.FidelityKernel(model.head.circuit_settings().plain())
    to_angles = [
        *_reduced_to(model.head.n_qubits, size),
        MinMaxScaler((0, np.pi * (model.angle_range or 1)), clip=True),
    ]
    return [*to_angles, kernel, MarginSVM("precomputed", model.c)]


_ENCODING = ("n_qubits", "encoding", "reupload", "map_repeats", "map_entanglement", "paulis", "entanglement")

CLASSIFIERS = {
    "majority": Classifier("the most frequent class", lambda model, size, seed: [DummyClassifier()]),
    "logistic": Classifier(
        "logistic regression",
        lambda model, size, seed: [LogisticRegression(C=model.c, max_iter=1000, class_weight="balanced")],
        reads=("c",),
    ),
    "lda": Classifier(
        "linear discriminant analysis",
        lambda model, size, seed: [LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")],
    ),
    "linear_svm": Classifier(
        "a linear support vector machine", lambda model, size, seed: [MarginSVM("linear", model.c)], reads=("c",)
    ),
    "rbf_svm": Classifier(
        "a support vector machine with a Gaussian kernel",
        lambda model, size, seed: [MarginSVM("rbf", model.c)],
        reads=("c",),
    ),
    "knn": Classifier(
        "a vote of the nearest neighbours",
        lambda model, size, seed: [KNeighborsClassifier(min(5, size[0]), algorithm="brute")],
    ),
    "naive_bayes": Classifier("naive Bayes", lambda model, size, seed: [GaussianNB()]),
    "decision_tree": Classifier(
        "a decision tree", lambda model, size, seed: [DecisionTreeClassifier(random_state=seed)], is_random=True
    ),
    "random_forest": Classifier(
        "a random forest",
        lambda model, size, seed: [RandomForestClassifier(model.n_trees, class_weight="balanced", random_state=seed)],
        reads=("n_trees",),
        is_random=True,
        is_slow=True,
    ),
    "strongest": Classifier(
        "the choice of the class whose own feature is largest", lambda model, size, seed: [StrongestFeature()]
    ),
    "vqc": Classifier(
        "a trained quantum circuit",
        _vqc,
        reads=("vqc", "angle_range", *(f"head.{name}" for name in CircuitSettings.model_fields)),
        is_random=True,
        is_slow=True,
        has_circuit=True,
        trains_circuit=True,
    ),
    "fidelity_svm": Classifier(
        "a support vector machine whose kernel is the overlap of quantum states",
        _fidelity_svm,
        reads=("c", "angle_range", *(f"head.{name}" for name in _ENCODING)),
        angle_ranges=(1, 0.3, 0.1, 0.03),
        has_circuit=True,
    ),
    "agate_templates": Classifier(
        "the overlap of the circuit's quantum state with a template of each class",
        lambda model, size, seed: [AGateTemplates()],
        has_circuit=True,
        takes_only="agate_inputs",
    ),
}
