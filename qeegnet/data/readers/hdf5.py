"""HDF5 files. Datasets and attributes are named arrays, and groups are as MATLAB's structs."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qeegnet.data.ids import as_text, natural_order
from qeegnet.data.readers.several import Content, recordings_in
from qeegnet.data.readers.variables import ROLES, has_role
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import foreign_call

_SHORTEST = 64  # samples of a dataset that is one channel


def read_hdf5(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    with foreign_call(), h5py.File(path) as file:
        content = _content(file)
    yield from recordings_in(content, name, "data.numpy", settings, wanted)


def _content(group: Any) -> Content:
    """Links and datasets that lead to other files are not followed."""
    content = _attributes(group)
    for key in natural_order(group):
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        if isinstance(item := group[key], h5py.Group):
            content[key] = _content(item)
        elif isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external):
            content = _attributes(item) | content | {key: _plain(item[()])}
    return _with_channels_joined(content)


def _attributes(item: Any) -> Content:
    return {key.replace(" ", "_"): _plain(value) for key, value in item.attrs.items()}


def _plain(value: Any) -> np.ndarray:
    array = np.asarray(value)
    return as_text(array).reshape(array.shape) if array.dtype.kind in "SO" else array


def _with_channels_joined(content: Content) -> Content:
    """Where a group has a dataset for each channel, and no other signal."""
    numeric = {
        key: value for key, value in content.items() if isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
    }
    long = {key: value for key, value in numeric.items() if value.size >= _SHORTEST}
    channels = {key: value.ravel() for key, value in long.items() if not any(has_role(key, role) for role in ROLES)}
    if any(value.size != max(value.shape) for value in long.values()) or len(set(map(len, channels.values()))) != 1:
        return content
    others = {key: np.squeeze(value) if key in long else value for key, value in content.items() if key not in channels}
    return others | {"X": np.stack(list(channels.values())), "ch_names": np.array(list(channels))}
