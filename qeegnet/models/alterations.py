"""Whether the user has changed or hooked a module, which a shortcut past its layers would ignore."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import nn
from torch.nn.modules import module as torch_module
from torch.nn.modules.batchnorm import _BatchNorm

# Torch has no public way to ask for hooks. If one of these attributes goes, every layer counts as hooked.
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = tuple(f"_global{name}" for name in _HOOKS)
_SYNCHRONISED = ("SyncBatchNorm", "_BatchNormXd")
_READ_AT_EACH_CALL = ("momentum",)  # a recipe sets it, and the shortcuts follow it


def has_hooks(layers: Sequence[nn.Module]) -> bool:
    if any(getattr(torch_module, name, True) for name in _GLOBAL_HOOKS):
        return True
    return any(getattr(layer, name, True) for layer in layers for name in _HOOKS)


class Blueprint:
    """The kinds and the options of some layers as they are now, to hold later ones against."""

    def __init__(self, layers: Iterable[nn.Module]) -> None:
        self.layers = [(type(layer), _options(layer), _lacks_bias(layer)) for layer in layers]

    def matches(self, layers: Sequence[nn.Module], synchronised: bool = False) -> bool:
        """With `synchronised`, a batch norm may be what `Trainer(sync_batchnorm=True)` makes or leaves of it."""
        if len(layers) != len(self.layers):
            return False
        for layer, (kind, options, lacks_bias) in zip(layers, self.layers, strict=True):
            # A parametrisation gives its layer a new class.
            is_same_norm = synchronised and issubclass(kind, _BatchNorm) and type(layer).__name__ in _SYNCHRONISED
            if (
                not (type(layer) is kind or is_same_norm)
                or "forward" in layer.__dict__
                or (lacks_bias and layer.bias is not None)
            ):
                return False
            for name, value in options:
                if getattr(layer, name) != value:
                    return False
        return True


def _options(layer: nn.Module) -> list[tuple[str, Any]]:
    """Such as a convolution's padding or an ELU's alpha, which torch lists in `__constants__`."""
    names = [name for name in getattr(layer, "__constants__", ()) if name not in _READ_AT_EACH_CALL]
    return [(name, vars(layer)[name]) for name in names if name in vars(layer)]


def _lacks_bias(layer: nn.Module) -> bool:
    return getattr(layer, "bias", True) is None
