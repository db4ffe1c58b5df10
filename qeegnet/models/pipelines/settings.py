"""The settings of a feature pipeline."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat

from qeegnet.models.heads import HeadSettings
from qeegnet.own_code import Part
from qeegnet.schema import Options, Role, Settings


class VQCSettings(Settings):
    optimiser: Annotated[Literal["cobyla", "spsa", "finite_difference", "parameter_shift", "adam"], Role.HEADLINE] = (
        Field(
            "cobyla",
            title="optimiser of the circuit",
            description="`cobyla`, `spsa`, `finite_difference`, `parameter_shift` or `adam`",
        )
    )
    loss: Annotated[Literal["squared_error", "cross_entropy"], Role.HEADLINE] = Field(
        "squared_error", title="loss of the circuit", description="`squared_error` or `cross_entropy`"
    )
    iterations: Annotated[int, Role.HEADLINE] = Field(
        200, ge=1, title="steps of that optimiser", description="steps of a start; for COBYLA, evaluations"
    )
    step: float | None = Field(
        None, gt=0, description="learning rate or first trust radius; default: the optimiser's own"
    )
    batch_size: int | None = Field(None, ge=1, description="samples per step; default: all")
    restarts: int = Field(
        1, ge=1, description="starts from random angles; the validation loss chooses among all starts"
    )
    warm_starts: int = Field(0, ge=0, description="further starts, each from the best angles so far")


class PipelineSettings(Settings):
    head: HeadSettings = Field(default_factory=HeadSettings)  # the circuit of a quantum classifier
    features: str = Field("none", description="a pipeline's features, such as `density` or `tangent`")
    classifier: str | None = Field(None, description="a pipeline's classifier, such as `linear_svm` or `vqc`")
    bands: Annotated[dict[str, tuple[float, float]] | None, Role.HEADLINE] = Field(
        None,
        title="frequency bands (Hz)",
        description="name to Hz; default: delta, theta, alpha, beta, or for `filter_bank` 18 from 2 to 40 Hz",
    )
    frequencies: Annotated[list[PositiveFloat] | None, Role.HEADLINE] = Field(
        None, title="flicker frequencies (Hz)", description="`cca`: the flicker frequencies in Hz"
    )
    harmonics: Annotated[int, Role.HEADLINE] = Field(
        2,
        ge=1,
        le=100,
        title="multiples of each frequency, itself included",
        description="`cca`: multiples of each frequency, itself included",
    )
    block_length: Annotated[int, Role.HEADLINE] = Field(
        200, ge=2, title="samples of a block", description="`eigenvalues`: samples of a block"
    )
    test_function: Annotated[Literal["entropy", "likelihood_ratio", "wasserstein", "nagao"], Role.HEADLINE] = Field(
        "entropy",
        title="statistic of the eigenvalues",
        description="`eigenvalues`: `entropy`, `likelihood_ratio`, `wasserstein` or `nagao`",
    )
    spectrum: Annotated[Literal["all", "signal", "noise"], Role.HEADLINE] = Field(
        "all", title="eigenvalues that it uses", description="`eigenvalues`: `all`, or the `signal` or `noise` part"
    )
    top_features: int | None = Field(
        None, ge=1, title="features kept, by ANOVA", description="keep this many features, by ANOVA within the fold"
    )
    components: int | None = Field(
        None,
        ge=1,
        title="principal components kept",
        description="reduce the features to this many, by PCA within the fold",
    )
    smote: bool = Field(
        False,
        title="rare classes are oversampled (SMOTE)",
        description="oversample the rarer classes of the training part",
    )
    c: Annotated[float, Role.HEADLINE] = Field(
        1,
        gt=0,
        title="inverse strength of the regularisation",
        description="inverse regularisation of an SVM or logistic regression",
    )
    angle_range: PositiveFloat | None = Field(
        None,
        title="factor on the range of the angles",
        description="factor on the angles of a VQC or a fidelity kernel; default: 1, or for a kernel the best on the "
        "validation cases",
    )
    n_trees: Annotated[int, Role.HEADLINE] = Field(
        300, ge=1, le=100_000, title="trees", description="trees of a random forest"
    )
    estimator: Annotated[Part | None, Role.CODE] = Field(
        None, title="your own classifier", description="your own scikit-learn classifier of trials, as `file.py:name`"
    )
    estimator_options: Options = Field(
        {}, title="its parameters", description="for its `set_params`, such as `{svc__C: 10}`"
    )
    vqc: VQCSettings = Field(default_factory=VQCSettings)
