"""Where the presets are: the short YAML files under configs/."""

import os
import shlex
from difflib import get_close_matches
from pathlib import Path

from qeegnet.errors import InputError, suggest

GROUPS = ("data", "model", "split", "recipe")  # a preset may choose the presets of the groups after its own

_OF_A_LIBRARY = {
    "data": " For a dataset of MOABB's, write: data=moabb data.name={}",
    "model": " For a network of braindecode's, write: model.backbone={}",
}

# Inside the package in a wheel, beside it in a checkout.
_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def preset_names(group: str) -> list[str]:
    return sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))


def preset_path(group: str, name: str) -> Path:
    if name not in preset_names(group):
        raise InputError(f"{group}={name}: there is no such preset. {_advice(group, str(name))}")
    return CONFIGS / group / f"{name}.yaml"


def _advice(group: str, name: str) -> str:
    """A sentence on what to write in place of `group=name`."""
    if name.endswith((".yaml", ".yml")):
        return f"For a file of settings, write: --config {shlex.quote(name)}"
    if other := next((other for other in GROUPS if name in preset_names(other)), None):
        return f'Did you mean "{other}={name}"?'
    if group == "data" and (os.path.exists(os.path.expanduser(name)) or "/" in name or os.sep in name):
        return f"For your own recordings, write: data=files data.path={shlex.quote(name)}"
    is_like_ours = get_close_matches(name.casefold(), preset_names(group), 1, 0.8)
    theirs = "" if is_like_ours else _OF_A_LIBRARY.get(group, "").format(shlex.quote(name))
    return suggest(name, preset_names(group)) + theirs


def find_file(group: str, name: str) -> Path:
    """A sweep or a study: the user's file, or one of ours by its name or by its path in the checkout."""
    path = Path(name).expanduser()
    if os.path.isfile(path):  # unlike Path's method, it takes a name of any length
        return path
    if path.parent not in (Path(), Path("configs", group)) or path.stem not in preset_names(group):
        raise InputError(f'"{name}" is no file, and no {group} of ours. {suggest(path.stem, preset_names(group))}')
    return preset_path(group, path.stem)
