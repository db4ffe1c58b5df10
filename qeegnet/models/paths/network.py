"""A network with linear paths beside it."""

import torch
from torch import Tensor, nn

from qeegnet.errors import InputError
from qeegnet.models.alterations import Blueprint
from qeegnet.models.network import Network
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.paths.evoked import EvokedPath
from qeegnet.models.paths.linear_path import Examples, LinearPath
from qeegnet.models.paths.spectral import SpectralPath
from qeegnet.models.shape import Shape
from qeegnet.precision import without_autocast


class NetworkWithPaths(Network):
    """Its logits are a weighted sum: of the head's, and of each path's.

    Each learns by a loss of its own, so that none leans on another and their mistakes differ. The paths are fitted by
    `fit_paths`. In training mode the logits are the head's alone, for an optimiser to work on.
    """

    class_offsets: Tensor

    def __init__(self, shape: Shape, settings: NetworkSettings) -> None:
        if shape.sfreq is None:
            raise InputError("model.paths work in hertz and seconds, so they need the trials' rate. Give sfreq.")
        super().__init__(shape, settings)
        self.paths = nn.ModuleDict()
        if settings.paths.spectral:
            self.paths["spectral"] = SpectralPath(shape, settings.paths.band)
        if settings.paths.evoked:
            self.paths["evoked"] = EvokedPath(shape)
        self.register_buffer("class_offsets", torch.zeros(shape.n_outputs))
        self._blueprint = Blueprint(self.modules())

    def forward(self, x: Tensor) -> Tensor:
        logits = super().forward(x)
        if self.training or "class_offsets" not in self._buffers:  # or it is still being built
            return logits
        return self.settings.paths.network * logits + self.path_logits(x).sum(1) + self.class_offsets

    def path_logits(self, x: Tensor) -> Tensor:
        """What each path adds, (batch, paths, n_outputs)."""
        with without_autocast(x):
            x = x.to(self.class_offsets.dtype)
            return torch.stack([getattr(self.settings.paths, name) * path(x) for name, path in self.paths.items()], 1)

    def embed(self, x: Tensor) -> Tensor:
        """What the head's classifier sees, and then what each path adds to the logits."""
        return torch.cat([super().embed(x), self.path_logits(x).flatten(1)], 1)

    def linear_paths(self) -> list[LinearPath]:
        return [path for path in self.paths.values() if isinstance(path, LinearPath)]

    def fit_paths(self, examples: Examples, balanced: bool, build_on: bool = False) -> None:
        """Unless the classes are to be `balanced`, the sum favours the frequent ones as the head alone would.

        With `build_on`, the paths start from what they know. Otherwise this fit replaces their last one.
        """
        sizes = {tuple(trials.shape[1:]) for trials, _ in examples}
        if sizes != {self.shape[:2]}:
            raise InputError(
                f"The network was built for n_chans={self.shape.n_chans} and n_times={self.shape.n_times}, and the "
                f"training trials are of {', '.join(map(str, sizes)) or 'no size: there are none'}."
            )
        with without_autocast(self.class_offsets):
            for path in self.linear_paths():
                path.fit(examples, build_on)
        self.class_offsets.zero_()
        if not balanced:
            counts = torch.bincount(torch.cat([targets for _, targets in examples]), minlength=self.shape.n_outputs)
            self.class_offsets.copy_((1 - self.settings.paths.network) * counts.clamp(min=1).log().log_softmax(0))

    def classifier_weights(self) -> list[str]:
        of_paths = [f"paths.{name}.{entry}" for name in self.paths for entry in ("weight", "bias", "prior")]
        return [*super().classifier_weights(), *of_paths, "class_offsets"]
