"""The versions that a result depends on."""

import platform
from functools import cache
from importlib.metadata import version

from qeegnet import __version__


@cache
def versions() -> dict[str, str]:
    libraries = ("torch", "lightning", "pennylane", "numba", "numpy", "scipy", "scikit-learn", "mne", "moabb")
    return {"qeegnet": __version__, "python": platform.python_version()} | {name: version(name) for name in libraries}
