"""A network with linear paths beside it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from qeegnet.errors import InputError
from qeegnet.models.alterations import Blueprint
from qeegnet.models.encoder import FeatureMemory
from qeegnet.models.network import Network
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.paths.covariance import CovariancePath
from qeegnet.models.paths.evoked import EvokedPath
from qeegnet.models.paths.linear_path import Examples, LinearPath
from qeegnet.models.paths.mixing import likeliest_weights, prior_factor
from qeegnet.models.paths.spectral import SpectralPath
from qeegnet.models.shape import Shape
from qeegnet.precision import without_autocast
from qeegnet.quantum.finding import evaluating


class Unseen(NamedTuple):
    """Trials among a fit's examples that the network has not learnt from."""

    places: Tensor
    of_network: Tensor  # its logits
    of_paths: Tensor  # and theirs, by their fit to the same trials as the network's


class NetworkWithPaths(Network):
    """Its logits are a weighted sum: of the head's, and of each path's.

    Each learns by a loss of its own, so that none leans on another and their mistakes differ. The paths are fitted by
    `fit_paths`. In training mode the logits are the head's alone, for an optimiser to work on.
    """

    class_offsets: Tensor
    say: Tensor  # the weights of the network and of each path
    say_before: Tensor  # their prior, where the paths build on an earlier fit
    memory: FeatureMemory | None = None  # of `path_logits`, until the next fit

    def __init__(self, shape: Shape, settings: NetworkSettings) -> None:
        if shape.sfreq is None:
            raise InputError("model.paths work in hertz and seconds, so they need the trials' rate. Give sfreq.")
        super().__init__(shape, settings)
        self.paths = nn.ModuleDict()
        if settings.paths.spectral:
            self.paths["spectral"] = SpectralPath(shape, settings.paths.band)
        if settings.paths.evoked:
            self.paths["evoked"] = EvokedPath(shape, settings.paths.whiten)
        if settings.paths.covariance:
            self.paths["covariance"] = CovariancePath(shape)
        for name in ("say", "say_before"):
            self.register_buffer(name, self._stated_weights(), persistent=settings.paths.learn)
        self.register_buffer("class_offsets", torch.zeros(shape.n_outputs))
        self._blueprint = Blueprint(self.modules())

    def forward(self, x: Tensor) -> Tensor:
        logits = super().forward(x)
        if self.training or "class_offsets" not in self._buffers:  # or it is still being built
            return logits
        known = None if self.memory is None else self.memory.recall(x)
        return self.say[0] * logits + (self.path_logits(x) if known is None else known).sum(1) + self.class_offsets

    def path_logits(self, x: Tensor) -> Tensor:
        """What each path adds, (batch, paths, n_outputs)."""
        with without_autocast(x):
            x = x.to(self.class_offsets.dtype)
            return torch.stack([path(x) for path in self.paths.values()], 1) * self.say[1:, None]

    def embed(self, x: Tensor) -> Tensor:
        """What the head's classifier sees, and then what each path adds to the logits."""
        return torch.cat([super().embed(x), self.path_logits(x).flatten(1)], 1)

    def linear_paths(self) -> list[LinearPath]:
        return [path for path in self.paths.values() if isinstance(path, LinearPath)]

    @torch.no_grad()
    def unseen(self, places: Tensor, examples: Examples) -> Unseen:
        batches = (trials.to(self.say) for trials, _ in examples)
        with evaluating(self):
            logits = [(Network.forward(self, x), self.path_logits(x).sum(1)) for x in batches]
        return Unseen(places, *map(torch.cat, zip(*logits, strict=True)))

    def fit_paths(
        self, examples: Examples, balanced: bool, build_on: bool = False, unseen: Unseen | None = None
    ) -> None:
        """Unless the classes are to be `balanced`, the sum favours the frequent ones as the head alone would.

        With `build_on`, the paths start from what they know. Otherwise this fit replaces their last one.
        The network's weight is learnt only with `unseen` trials.
        """
        sizes = {tuple(trials.shape[1:]) for trials, _ in examples}
        if sizes != {self.shape[:2]}:
            raise InputError(
                f"The network was built for n_chans={self.shape.n_chans} and n_times={self.shape.n_times}, and the "
                f"training trials are of {', '.join(map(str, sizes)) or 'no size: there are none'}."
            )
        self.memory, paths, learns = None, self.linear_paths(), self.settings.paths.learn
        targets, priors = torch.cat([targets for _, targets in examples]), [path.prior.clone() for path in paths]
        with without_autocast(self.class_offsets):
            held_out = [logits for path in paths if (logits := path.fit(examples, build_on, learns)) is not None]
            if learns:
                if not any(path.prior.any() for path in paths):
                    factors = [
                        prior_factor(name, len(targets), self.shape.n_chans) for name in ("network", *self.paths)
                    ]
                    self.say_before.copy_(self._stated_weights() * torch.tensor(factors))
                elif not all(torch.equal(path.prior, prior) for path, prior in zip(paths, priors, strict=True)):
                    self.say_before.copy_(self.say)
                self.say.copy_(self.say_before)
            if learns and held_out:
                self._learn_say(torch.stack(held_out, 1), targets, unseen)
        self.class_offsets.zero_()
        if not balanced:
            counts = torch.bincount(targets, minlength=self.shape.n_outputs)
            self.class_offsets.copy_((1 - self.say[0]) * counts.clamp(min=1).log().log_softmax(0).to(self.say))

    def _stated_weights(self) -> Tensor:
        return torch.tensor([float(getattr(self.settings.paths, name)) for name in ("network", *self.paths)])

    def _learn_say(self, held_out: Tensor, targets: Tensor, unseen: Unseen | None) -> None:
        self.say[1:] = likeliest_weights(held_out, targets, self.say[1:], len(targets))
        if unseen is None:
            return
        # Validation trials often come from recordings that the network has learnt, and stretches that are held out do
        # not. So it meets the paths on both terms, and gets the lesser weight.
        prior, ratios = torch.stack([self.say[0], self.say.new_ones(())]), []
        for of_paths in (unseen.of_paths, (held_out * self.say[1:, None]).sum(1)[unseen.places.to(held_out.device)]):
            both = torch.stack([unseen.of_network, of_paths], 1)
            weights = likeliest_weights(both, targets[unseen.places], prior, len(targets))
            ratios.append(weights[0] / weights[1])
        self.say[0] = torch.minimum(*ratios)
        self.say /= self.say[0].clamp(min=1)  # a network that outweighs the paths is no surer for that

    def classifier_weights(self) -> list[str]:
        of_paths = [f"paths.{name}.{entry}" for name in self.paths for entry in ("weight", "bias", "prior")]
        return [*super().classifier_weights(), *of_paths, "class_offsets"]
