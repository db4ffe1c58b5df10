"""What a model is told about the data."""

from typing import NamedTuple


class Shape(NamedTuple):
    n_chans: int
    n_times: int
    n_outputs: int
    sfreq: float | None = None
    ch_names: tuple[str, ...] | None = None
