"""A file that holds several recordings: in MATLAB's cells, in groups of like content, or in a reader's list."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from qeegnet.data.ids import as_text, natural_order
from qeegnet.data.readers.named_arrays import from_variables
from qeegnet.data.readers.variables import Variables, has_role
from qeegnet.data.recording import Recording
from qeegnet.data.settings import ArraySettings, DataSettings
from qeegnet.errors import counted

Content = dict[str, Any]  # arrays, lists of arrays (cells), and more such dictionaries (structs and groups)
Tags = dict[str, str]

_GROUP_NAMES = {
    "subject": re.compile(r"(sub(j|ject)?|participant|patient|[sp])[ _-]?(\d+)", re.IGNORECASE),
    "session": re.compile(r"(ses(s|sion)?|day)[ _-]?(\d+)", re.IGNORECASE),
}


def recordings_in(
    content: Content, name: str, group: str, settings: DataSettings, wanted: Sequence[str] | None
) -> Iterator[Recording]:
    """`group` names the settings that choose among its variables: "data.mat" or "data.numpy"."""
    chosen: ArraySettings = getattr(settings, group.removeprefix("data."))
    parts = [
        (of_group | of_cell, arrays)
        for of_group, own in _groups(content, chosen)
        for of_cell, arrays in _cells(dict(_leaves(own)), chosen)
    ]
    if len(parts) == 1:
        yield from_variables(Variables(name, parts[0][1], chosen, group), settings, wanted)
        return
    taken_for = "subjects" if "subject" in parts[0][0] else "sessions" if "session" in parts[0][0] else "runs"
    for recording in told_apart(
        (tags, _one_of(Variables(name, own, chosen, group), settings, wanted)) for tags, own in parts
    ):
        recording.notes.append(f"{name} holds {counted(len(parts), 'recording')}, which count as {taken_for}.")
        yield recording


def told_apart(parts: Iterable[tuple[Tags, Recording]]) -> Iterator[Recording]:
    """Each is a run of its own. What a recording says of itself overrules the tags."""
    start = 0
    for number, (tags, recording) in enumerate(parts, 1):
        for tag, value in ({"run": str(number)} | tags).items():
            if tag not in recording.tags:
                recording.tags[tag], recording.origins[tag] = value, "its place in the file"
        if not recording.epoched:  # so that no two share a moment
            recording.start, start = start, start + recording.length
        yield recording


def _one_of(variables: Variables, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    """A continuous one may have a single label."""
    signal = variables.signal()
    key = variables.labels(signal, {1}, set()) if variables.arrays[signal].ndim == 2 else None
    if key is None or variables.arrays[key].size != 1:
        return from_variables(variables, settings, wanted)
    others = {name: array for name, array in variables.arrays.items() if name != key}
    recording = from_variables(
        Variables(variables.name, others, variables.chosen.with_changes(labels=None), variables.group), settings, wanted
    )
    recording.tags["label"] = str(as_text(variables.label_vector(key, {1}))[0])
    recording.origins["label"] = f"the variable {key}"
    return recording


def _groups(content: Content, chosen: ArraySettings, path: str = "") -> Iterator[tuple[Tags, Content]]:
    """Sibling groups that each hold a signal under the same names, with all that lies beside them."""
    holding = {key: value for key, value in content.items() if isinstance(value, dict) and _holds_a_signal(value)}
    is_chosen = any((chosen.signal or "").startswith(f"{path}{key}.") for key in holding)
    if len(holding) == 1:
        ((key, inner),) = holding.items()
        yield from ((tags, content | {key: own}) for tags, own in _groups(inner, chosen, f"{path}{key}."))
        return
    signals = ([key for key in group if _holds_a_signal(group[key])] for group in holding.values())
    has_one_layout = len({frozenset(re.sub(r"\d+", "", key) for key in keys) for keys in signals}) == 1
    is_numbered = len({re.sub(r"\d+", "", key) for key in holding}) == 1  # `raw` and `clean` are one recording twice
    if is_chosen or not (has_one_layout and is_numbered):
        yield {}, content
        return
    beside = {key: value for key, value in content.items() if key not in holding}
    labels = [key for key, value in beside.items() if has_role(key, "y") and _has_one_each(key, value, len(holding))]
    for index, key in enumerate(natural_order(holding)):
        shared = beside | {name: np.asarray(beside[name][index]) for name in labels}
        tags = {tag: match[3] for tag, pattern in _GROUP_NAMES.items() if (match := pattern.fullmatch(key))}
        yield from ((tags | inner, own) for inner, own in _groups(shared | holding[key], chosen, path))


def _holds_a_signal(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_holds_a_signal, value.values()))
    return _is_cell_of_signals(value) or (isinstance(value, np.ndarray) and value.ndim > 1 and value.size >= 64)


def _is_cell_of_signals(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) > 1
        and all(isinstance(item, np.ndarray) and item.ndim > 1 for item in value)
    )


def _cells(leaves: Content, chosen: ArraySettings) -> Iterator[tuple[Tags, dict[str, np.ndarray]]]:
    """Each item of a cell of signals, with its item of whatever has as many.

    Items of one size are an array instead, unless they are sets of trials with a cell of labels beside them.
    """
    cells = {key: value for key, value in leaves.items() if _is_cell_of_signals(value) and chosen.signal in (None, key)}
    items: list[np.ndarray] = max(cells.values(), key=lambda cell: sum(item.size for item in cell), default=[])
    alongside = [value for value in leaves.values() if isinstance(value, list) and len(value) == len(items)]
    are_sets = bool(items) and all(item.ndim == 3 for item in items) and len(chosen.axes or ()) < 4
    has_labels = any(all(np.ndim(item) == 1 for item in cell) for cell in alongside)
    if len({item.shape for item in items}) < 2 and not (are_sets and has_labels):
        yield {}, dict(_arrays(leaves))
        return
    for index in range(len(items)):
        own = {key: value[index] if _has_one_each(key, value, len(items)) else value for key, value in leaves.items()}
        yield {"subject": str(index + 1)} if are_sets else {}, dict(_arrays(own))


def _has_one_each(key: str, value: Any, n_items: int) -> bool:
    is_vector = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    is_of_channels = has_role(key, "ch_names") and not (is_vector and len(value) and isinstance(value[0], list))
    return is_vector and len(value) == n_items and not is_of_channels


def _leaves(content: Content, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if (
            isinstance(value, list)
            and value
            and all(isinstance(item, dict) and item.keys() == value[0].keys() for item in value)
        ):
            value = {field: [item[field] for item in value] for field in value[0]}  # a cell of structs
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        elif not key.startswith("__"):
            yield prefix + key, value


def _arrays(leaves: Content) -> Iterator[tuple[str, np.ndarray]]:
    for key, value in leaves.items():
        try:
            array = np.asarray(value)
        except ValueError:  # a ragged cell array
            continue
        if array.dtype.kind in "fiubU":
            yield key, array


def flattened(content: Content) -> dict[str, np.ndarray]:
    """Every array of numbers or text, the fields of structs under dotted names."""
    return dict(_arrays(dict(_leaves(content))))
