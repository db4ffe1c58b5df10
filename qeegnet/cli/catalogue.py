"""What `qeegnet list` prints."""

import shutil
from collections.abc import Mapping, Sequence
from typing import Any

from qeegnet.errors import InputError, suggest
from qeegnet.messages import say, waiting, wrapped
from qeegnet.settings.presets import GROUPS, preset_names, preset_path

_TITLES = {
    "data": "Data: the recordings, and how they are preprocessed",
    "model": "Models",
    "split": "Splits: which trials train a model, and which test it",
    "recipe": "Recipes: how a network is trained",
    "study": "Studies: the comparisons of a paper",
    "sweep": "Sweeps: searches for the best settings",
    "backbone": "Backbones: the layers before a network's circuit or classifier",
    "settings": "Settings: give each as NAME=VALUE",
}
_PLURALS = {"datasets": "data", "dataset": "data", "studies": "study", "setting": "settings"}
_WITH_FILES = (*GROUPS, "study", "sweep")
_WIDEST_NAME = 27


def show_catalogue(words: Sequence[str]) -> None:
    if not words:
        for group in (*_WITH_FILES, "backbone"):
            _show_group(group, _entries(group))
        say("`qeegnet list NAME` shows a preset in full, `qeegnet list settings` the rest.")
    for word in words:
        group = _PLURALS.get(word.casefold(), word.casefold())
        if found := [name for name in (group, group.removesuffix("s")) if name in _TITLES]:
            _show_group(found[0], _entries(found[0]))
        elif not (_show_files(word) or _show_matches(word)):
            names = [*_TITLES, *(name for group in _WITH_FILES for name in preset_names(group))]
            raise InputError(f'No preset or setting mentions "{word}". {suggest(word, names)}')


def _show_files(word: str) -> bool:
    """Those of the presets that are called so, as `bcic2a` or `data=bcic2a`."""
    named, _, name = word.rpartition("=")
    groups = [group for group in _WITH_FILES if named in ("", group) and name in preset_names(group)]
    for group in groups:
        print(f"# {_usage(group, name)}")
        print(preset_path(group, name).read_text("utf-8"))
    return bool(groups)


def _show_matches(word: str) -> bool:
    def mentions(*texts: str) -> bool:
        return any(word.casefold() in text.casefold() for text in texts)

    matches = {group: dict(entry for entry in _entries(group).items() if mentions(*entry)) for group in _TITLES}
    for group, entries in matches.items():
        if entries:
            _show_group(group, entries)
    return any(matches.values())


def _show_group(group: str, entries: Mapping[str, str]) -> None:
    """It keeps to the terminal's width in a pipe too, as help does."""
    column, width = min(max(map(len, entries)), _WIDEST_NAME) + 2, shutil.get_terminal_size().columns
    say(_TITLES[group])
    for name, summary in entries.items():
        print(wrapped(f"{name + '  ':<{column}}{summary}", width, column))
    print(flush=True)


def _usage(group: str, name: str) -> str:
    return f"{group}={name}" if group in GROUPS else f"{'reproduce' if group == 'study' else group} {name}"


def _entries(group: str) -> dict[str, str]:
    """What to type, and what it gives."""
    if group in _WITH_FILES:
        texts = {_usage(group, name): preset_path(group, name).read_text("utf-8") for name in preset_names(group)}
        return {usage: text.partition("\n")[0].removeprefix("# ") for usage, text in texts.items()}
    with waiting("Loading PyTorch"):
        return _backbones() if group == "backbone" else setting_descriptions()


def _backbones() -> dict[str, str]:
    from qeegnet.models.backbones import BACKBONES

    ours = {f"model.backbone={name}": (build.__doc__ or "").partition("\n")[0] for name, build in BACKBONES.items()}
    return ours | {"model.backbone=ATCNet": "Or any braindecode classifier, by its class's name."}


def setting_descriptions() -> dict[str, str]:
    return {name: field.description or "" for name, field in setting_fields().items()}


def setting_fields() -> dict[str, Any]:
    from qeegnet.reporting.comparison import CompareSettings
    from qeegnet.runs.search.settings import SweepSettings
    from qeegnet.runs.settings import RunSettings

    fields = [*RunSettings.dotted_fields(), *CompareSettings.dotted_fields("compare.")]
    fields += SweepSettings.dotted_fields("sweep.")
    return {name: field for name, field in fields if not name.endswith(".preset")}
