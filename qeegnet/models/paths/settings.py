"""The settings under `model.paths`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from qeegnet.schema import Role, Settings

PATH_WORDS = {
    "spectral": "the spectral path reads the power in each frequency band and the coherence between channels",
    "evoked": "the evoked path reads the waveform",
    "covariance": "the covariance path reads how all channels vary together, over the whole band",
}


class PathSettings(Settings):
    spectral: float = Field(
        0,
        ge=0,
        title="weight of the spectral path",
        description="weight of the path over band powers and coherences; 0: no such path",
    )
    evoked: float = Field(
        0,
        ge=0,
        title="weight of the evoked path",
        description="weight of the path over the evoked waveform; 0: no such path",
    )
    whiten: bool = Field(
        False, title="the evoked path whitens its channels", description="the evoked path whitens its channels"
    )
    covariance: float = Field(
        0,
        ge=0,
        title="weight of the covariance path",
        description="weight of the path over the whole band's covariance; 0: no such path",
    )
    learn: bool = Field(
        False,
        title="the training trials adjust those weights",
        description="the weights are a prior, which the data's shape and held-out training trials adjust",
    )
    network: Annotated[float, Role.HEADLINE] = Field(
        1, ge=0, title="weight of the network", description="weight of the backbone and its head beside those paths"
    )
    band: Annotated[tuple[float, float], Role.HEADLINE] = Field(
        (1, 45),
        title="widest frequencies of the spectral path (Hz)",
        description="the frequencies of the spectral path, in Hz",
    )

    @property
    def names(self) -> list[str]:
        """Of the paths that are used, in the network's order."""
        return [name for name in PATH_WORDS if getattr(self, name)]

    @property
    def are_used(self) -> bool:
        return bool(self.names)

    def reads(self, name: str) -> bool:
        needed = {"band": self.spectral, "whiten": self.evoked, "network": self.are_used, "learn": self.are_used}
        return bool(needed.get(name, True))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 <= self.band[0] < self.band[1]:
            raise ValueError(f"model.paths.band must rise from 0 Hz or more, as [1, 45] does, not {list(self.band)}.")
        return self
