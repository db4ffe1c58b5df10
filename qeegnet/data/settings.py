"""The settings under `data`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt, field_validator, model_validator

from qeegnet.data.units import spell_unit
from qeegnet.schema import Settings

Names = Annotated[list[str], Field(min_length=1)]
Seconds = Annotated[float, Field(ge=-86_400, le=86_400)]
Duration = Annotated[float, Field(gt=0, le=86_400)]
Rate = Annotated[float, Field(ge=1, le=100_000)]
Unit = Annotated[Literal["V", "mV", "uV", "nV"], BeforeValidator(spell_unit)]
_ONLY_FOR_SOURCE = {"manifest": "files", "tasks": "files", "group": "files", "name": "moabb", "arguments": "moabb"}


class SimulationSettings(Settings):
    n_subjects: int = Field(4, ge=1, le=10_000, description="simulated subjects")
    n_sessions: int = Field(2, ge=1, le=100, description="sessions per subject")
    n_trials: int = Field(80, ge=4, le=5000, description="trials per session")
    seed: int = Field(0, ge=0, description="seed of the simulation")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.n_subjects * self.n_sessions * self.n_trials > 2_000_000:
            raise ValueError("data.simulation asks for more than 2,000,000 trials in all. Lower its sizes.")
        return self


class ArraySettings(Settings):
    """How to read a file of named arrays, from MATLAB or NumPy."""

    signal: str | None = Field(None, description="the variable that holds the EEG; `a.b` for a struct's field")
    labels: str | None = Field(None, description="the variable with a label per trial, or a marker per sample")
    label_column: PositiveInt | None = Field(None, description="which column of the labels to use, counted from 1")
    threshold: float | None = Field(None, description="ratings above it are the class `high`, and the others `low`")
    axes: list[Literal["classes", "trials", "channels", "times"]] | None = Field(
        None, description="the signal's axes in order, such as `[times, channels, trials]`; one may be `classes`"
    )

    @field_validator("axes")
    @classmethod
    def _each_once(cls, axes: list[str] | None) -> list[str] | None:
        if axes is not None and (len(set(axes)) < len(axes) or "times" not in axes or len(axes) < 2):
            raise ValueError("name times, and any of channels, trials and classes, once each.")
        return axes


class DataSettings(Settings):
    preset: str = Field("simulated", description="the preset that the other values start from")
    source: str = Field("files", description="where recordings come from; set by the preset")
    path: str | None = Field(None, description="a file or a folder")
    pattern: str | None = Field(
        None, description="files below the folder, with `{subject}`, `{session}`, `{run}`, `{label}`, `*` and `**`"
    )
    manifest: str | None = Field(
        None, description="a table of `file`, and any of `subject`, `session`, `run`, `label`, `events`"
    )
    name: str | None = Field(None, description="`data=moabb`: the dataset's class, such as `BNCI2014_001`")
    arguments: dict[str, Any] | None = Field(None, description="`data=moabb`: for that class, such as `{accept: true}`")
    subjects: Names | None = Field(None, description="subjects to use; `1` matches `001`")
    sessions: Names | None = Field(None, description="sessions to use")
    runs: Names | None = Field(None, description="runs to use")
    tasks: Names | None = Field(None, description="BIDS: tasks to use")
    channels: Names | None = Field(None, description="channels to use, kept in the files' order; default: all EEG")

    sfreq: Rate | None = Field(None, description="rate in Hz, for files that do not say it, or say it wrongly")
    units: Unit | None = Field(None, description="`V`, `mV`, `uV` or `nV`, for the same files")
    ch_names: Names | None = Field(None, description="a name for each channel, for files that have none")
    rename: dict[str, str] | None = Field(None, description="new names for channels, such as `{ch1: C3, ch2: C4}`")
    encoding: str | None = Field(None, description="of text that is not Unicode, such as `cp1252`")
    marker: str | None = Field(
        None, description="the channel, column, stream or variable of markers; default: found by its name"
    )
    stream: str | None = Field(None, description="the XDF stream, or the workbook's sheet, that holds the EEG")
    id_columns: dict[Literal["subject", "session", "run", "trial"], str] | None = Field(
        None, description="a table's columns of ids, such as `{subject: name}`; default: found by their names"
    )
    mat: ArraySettings = Field(default_factory=ArraySettings)
    numpy: ArraySettings = Field(default_factory=ArraySettings)

    event_file: str | None = Field(
        None, description="each recording's file of events or labels, such as `labels/{name}.csv`; default: by its name"
    )
    event_unit: Literal["s", "ms", "samples", "clock"] | None = Field(
        None, description="of the onsets in a table of events: `s`, `ms`, `samples`, or the recording's `clock`"
    )
    group: str | None = Field(None, description="BIDS: the column of participants.tsv that labels each subject")

    events: Annotated[dict[str, str], Field(min_length=1)] | None = Field(
        None, description="marker to class, such as `{T1: left, T2: right}`; a list keeps the markers' names"
    )
    tmin: Seconds | None = Field(None, description="start of a trial, in seconds after its marker; default 0")
    tmax: Seconds | None = Field(None, description="end of a trial, excluded")
    window: Duration | None = Field(None, description="seconds of consecutive windows, in each trial or recording")
    stride: Duration | None = Field(None, description="seconds from one window to the next; default: their length")
    unit: Literal["trial", "subject"] = Field(
        "trial", description="what a label and a prediction are about: `trial` or `subject`"
    )
    positive: str | None = Field(None, description="of two classes, the one that F1 is about; default: the last")

    reference: Names | None = Field(None, description="`average`, or the channels whose mean is subtracted")
    notch: PositiveFloat | None = Field(None, description="mains frequency to remove, with its harmonics")
    band: tuple[PositiveFloat | None, PositiveFloat | None] | None = Field(
        None, description="pass band in Hz, such as `[4, 38]`; either edge may be `none`"
    )
    resample: Rate | None = Field(None, description="new rate in Hz")
    causal: bool = Field(False, description="filter, resample and align from the past only, as live decoding needs")
    reject: PositiveFloat | None = Field(None, description="drop trials above this many microvolts, peak to peak")
    bad_markers: Names | None = Field(None, description="drop trials that overlap these markers, such as `[1023]`")
    align: Literal["none", "euclidean"] = Field("none", description="`euclidean` whitens each session of each subject")
    scale: Literal["channel", "trial", "none"] = Field(
        "channel", description="`channel`: z-scores fitted on the training trials; `trial`: each to [-1, 1]; `none`"
    )
    keep: Names | None = Field(None, description="of `channels`, those that the model sees; the rest only preprocess")

    balance: bool = Field(False, description="drop trials at random until each session's classes are equally large")
    cache: bool = Field(True, description="keep preprocessed trials on disk")

    simulation: SimulationSettings = Field(default_factory=SimulationSettings)

    @field_validator("band", mode="before")
    @classmethod
    def _read_band(cls, band: Any) -> Any:
        return band.replace("-", ",") if isinstance(band, str) and "e-" not in band else band  # 4-38

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            b"a".decode(name or "utf-8", "ignore")
        except LookupError:
            raise ValueError(f'"{name}" is unknown. Western European Windows writes cp1252.') from None
        return name

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.path and self.source.startswith("simulated"):
            raise ValueError(f"data.path is given, but data={self.preset} reads no files. Add data=files.")
        for name, source in _ONLY_FOR_SOURCE.items():
            if getattr(self, name) and self.source != source:
                raise ValueError(f"data.{name} has no effect on data={self.preset}. Add data={source}.")
        if self.tmax is not None and self.tmax <= (self.tmin or 0):
            raise ValueError(f"data.tmax ({self.tmax:g}) must come after data.tmin ({self.tmin or 0:g}).")
        if self.band and self.band[0] and self.band[1] and self.band[0] >= self.band[1]:
            raise ValueError(f"data.band: give the lower edge first, as in [{self.band[1]:g}, {self.band[0]:g}].")
        return self
