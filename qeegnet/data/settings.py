"""The settings under `data`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt, field_validator, model_validator

from qeegnet.data.cache import cache_folder
from qeegnet.data.units import spell_unit
from qeegnet.own_code import Part, is_reference
from qeegnet.schema import OnlyWith, Options, Role, Settings, is_nothing

Names = Annotated[list[str], Field(min_length=1)]
Seconds = Annotated[float, Field(ge=-86_400, le=86_400)]
Duration = Annotated[float, Field(gt=0, le=86_400)]
Rate = Annotated[float, Field(ge=1, le=100_000)]
Unit = Annotated[Literal["V", "mV", "uV", "nV"], BeforeValidator(spell_unit)]
_ONLY_FOR_SOURCE = {
    "manifest": "files",
    "tasks": "files",
    "group": "files",
    "reader": "files",
    "name": "moabb",
    "arguments": "moabb",
}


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
    """How to read a file of named arrays, from MATLAB, NumPy or HDF5."""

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
    """A field's roles decide whether a checkpoint replays it, `init_from` brings it, and prediction may change it.

    Its `title` is its phrase in a report, with `{}` for the value. Steps are defined in the order in which they run.
    """

    preset: Annotated[str, Role.AFTERWARDS] = Field(
        "simulated", description="the preset that the other values start from"
    )
    source: Annotated[str, Role.ORIGIN] = Field("files", description="where recordings come from; set by the preset")
    path: Annotated[str | None, Role.ORIGIN | Role.PATH] = Field(None, description="a file or a folder")
    pattern: Annotated[str | None, Role.ORIGIN | Role.READING] = Field(
        None, description="files below the folder, with `{subject}`, `{session}`, `{run}`, `{label}`, `*` and `**`"
    )
    manifest: Annotated[str | None, Role.ORIGIN | Role.PATH] = Field(
        None, description="a table of `file`, and any of `subject`, `session`, `run`, `label`, `events`"
    )
    name: Annotated[str | None, Role.ORIGIN] = Field(
        None, description="`data=moabb`: the dataset's class, such as `BNCI2014_001`"
    )
    arguments: Annotated[dict[str, Any] | None, Role.ORIGIN] = Field(
        None, description="`data=moabb`: for that class, such as `{accept: true}`"
    )
    subjects: Annotated[Names | None, Role.SELECTION] = Field(None, description="subjects to use; `1` matches `001`")
    sessions: Annotated[Names | None, Role.SELECTION] = Field(None, description="sessions to use")
    runs: Annotated[Names | None, Role.SELECTION] = Field(None, description="runs to use")
    tasks: Annotated[Names | None, Role.ORIGIN] = Field(None, description="BIDS: tasks to use")
    channels: Annotated[Names | None, Role.CHANNELS] = Field(
        None, description="channels to use, kept in the files' order; default: all EEG"
    )

    exclude: Annotated[list[str] | None, Role.CHANNELS] = Field(
        None, title="channels left out: {}", description="channels to leave out"
    )

    reader: Annotated[Part | None, Role.READING | Role.CODE] = Field(
        None,
        title="read by your function {}",
        description="`file.py:name`, from a path to a Raw, Epochs, a dict as in our `.npz`, or a list of those",
    )
    reader_options: Annotated[Options, Role.READING] = Field(
        {}, description="arguments for that function, or for MNE's reader of a maker's format"
    )
    sfreq: Annotated[Rate | None, Role.FACT] = Field(
        None, description="rate in Hz, for files that do not say it, or say it wrongly"
    )
    units: Annotated[Unit | None, Role.FACT] = Field(None, description="`V`, `mV`, `uV` or `nV`, for the same files")
    ch_names: Annotated[Names | None, Role.FACT] = Field(
        None, description="a name for each channel, for files that have none"
    )
    rename: Annotated[dict[str, str] | None, Role.READING] = Field(
        None, description="new names for channels, such as `{ch1: C3, ch2: C4}`"
    )
    encoding: Annotated[str | None, Role.READING] = Field(
        None, description="of text that is not Unicode, such as `cp1252`"
    )
    marker: Annotated[str | None, Role.READING] = Field(
        None, description="the channel, column, stream or variable of markers; default: found by its name"
    )
    stream: Annotated[str | None, Role.READING] = Field(
        None, description="the XDF stream, or the workbook's sheet, that holds the EEG"
    )
    id_columns: Annotated[dict[Literal["subject", "session", "run", "trial"], str] | None, Role.READING] = Field(
        None, description="a table's columns of ids, such as `{subject: name}`; default: found by their names"
    )
    mat: Annotated[ArraySettings, Role.READING] = Field(default_factory=ArraySettings)
    numpy: Annotated[ArraySettings, Role.READING] = Field(default_factory=ArraySettings)

    event_file: Annotated[str | None, Role.FACT] = Field(
        None, description="each recording's file of events or labels, such as `labels/{name}.csv`; default: by its name"
    )
    event_unit: Annotated[Literal["s", "ms", "samples", "clock"] | None, Role.READING] = Field(
        None, description="of the onsets in a table of events: `s`, `ms`, `samples`, or the recording's `clock`"
    )
    group: Annotated[str | None, Role.ORIGIN] = Field(
        None, description="BIDS: the column of participants.tsv that labels each subject"
    )

    events: Annotated[Annotated[dict[str, str], Field(min_length=1)] | None, Role.EVENTS] = Field(
        None, description="marker to class, such as `{T1: left, T2: right}`; a list keeps the markers' names"
    )
    tmin: Annotated[Seconds | None, Role.CUT | Role.TIMED] = Field(
        None, title="start {} s", description="start of a trial, in seconds after its marker; default 0"
    )
    tmax: Annotated[Seconds | None, Role.CUT | Role.TIMED] = Field(
        None, title="end {} s", description="end of a trial, excluded"
    )
    window: Annotated[Duration | None, Role.CUT | Role.TIMED] = Field(
        None, title="windows of {} s", description="seconds of consecutive windows, in each trial or recording"
    )
    stride: Annotated[Duration | None, Role.CUT | Role.TIMED, OnlyWith("data.window", lambda data: data.window)] = (
        Field(
            None, title="a window every {} s", description="seconds from one window to the next; default: their length"
        )
    )
    unit: Annotated[Literal["trial", "cue", "subject"], Role.CASES] = Field(
        "trial", description="what a label and a prediction are about: `trial`, `cue` (its windows vote) or `subject`"
    )
    positive: Annotated[str | None, Role.AFTERWARDS] = Field(
        None, description="of two classes, the one that F1 is about; default: the last"
    )

    interleaved: Annotated[bool | None, Role.AFTERWARDS] = Field(
        None,
        description="of trials that are stored class by class: `true` if the classes were mixed in time, `false` if "
        "this is the order of time; default: judged by their samples",
    )

    preprocess: Annotated[Part | None, Role.FILTER | Role.READING | Role.CODE] = Field(
        None,
        title="cleaned by your function {}",
        description="`file.py:name`, from an MNE Raw to a Raw, before our own steps",
    )
    interpolate: Annotated[bool | Names, Role.FILTER | Role.READING] = Field(
        False,
        title="bad channels interpolated: {}",
        description="`true` rebuilds channels that are marked as bad or are missing; a list rebuilds those too",
    )
    reference: Annotated[Names | None, Role.FILTER] = Field(
        None, title="reference: {}", description="`average`, or the channels whose mean is subtracted"
    )
    notch: Annotated[PositiveFloat | None, Role.FILTER | Role.TIMED] = Field(
        None, title="notch filter at {} Hz", description="mains frequency to remove, with its harmonics"
    )
    band: Annotated[tuple[PositiveFloat | None, PositiveFloat | None] | None, Role.FILTER | Role.TIMED] = Field(
        None, title="pass band {} Hz", description="pass band in Hz, such as `[4, 38]`; either edge may be `none`"
    )
    resample: Annotated[Rate | None, Role.FILTER | Role.TIMED] = Field(
        None, title="resampled to {} Hz", description="new rate in Hz"
    )
    causal: Annotated[bool, Role.MODE] = Field(
        False,
        title="causal: from past samples only",
        description="filter, resample and align from the past only, as live decoding needs",
    )
    baseline: Annotated[tuple[Seconds | None, Seconds | None] | None, Role.SCALING | Role.TIMED] = Field(
        None,
        title="baseline {} s subtracted",
        description="seconds whose mean each trial loses, such as `[-0.2, 0]`; `none` is the trial's edge",
    )
    reject: Annotated[PositiveFloat | None, Role.REJECTION] = Field(
        None, title="trials above {} µV dropped", description="drop trials above this many microvolts, peak to peak"
    )
    bad_markers: Annotated[Names | None, Role.READING] = Field(
        None,
        title="trials at the markers {} dropped",
        description="drop trials that overlap these markers, such as `[1023]`",
    )
    align: Annotated[Literal["none", "euclidean"], Role.SCALING] = Field(
        "none", title="{} alignment", description="`euclidean` whitens each session of each subject"
    )
    scale: Annotated[Literal["channel", "trial", "none"], Role.SCALING] = Field(
        "channel",
        title="scaled by {}",
        description="`channel`: z-scores fitted on the training trials; `trial`: each to [-1, 1]; `none`",
    )
    clip: Annotated[
        Annotated[float, Field(ge=3)] | None,
        Role.SCALING,
        OnlyWith("data.scale=channel or data.align", lambda data: data.scale == "channel" or data.align != "none"),
    ] = Field(
        8,
        title="robust to artefacts beyond {} deviations",
        description="scale by medians, clip at so many deviations, and neither align nor train a network on wild "
        "trials; or `none`",
    )
    keep: Annotated[Names | None, Role.SCALING] = Field(
        None,
        title="channels kept: {}",
        description="of `channels`, those that the model sees; the rest only preprocess",
    )

    balance: Annotated[bool, Role.SAMPLING] = Field(
        False,
        title="classes balanced by dropping trials",
        description="drop trials at random until each session's classes are equally large",
    )
    cache: Annotated[bool, Role.AFTERWARDS] = Field(True, description="keep preprocessed trials on disk")

    simulation: Annotated[SimulationSettings, Role.ORIGIN] = Field(default_factory=SimulationSettings)

    @classmethod
    def from_shorthand(cls, value: Any) -> dict[str, Any] | None:
        """`data=` names a preset, or gives MNE Epochs."""
        given = value if isinstance(value, list | tuple) else [value]
        if not any(hasattr(item, "get_channel_types") for item in given):
            return super().from_shorthand(value)
        from qeegnet.data.in_memory import saved_epochs  # imports MNE

        return {"preset": "files", "path": str(saved_epochs(given, cache_folder()))}

    @property
    def noun(self) -> str:
        """What reports call the thing that is predicted."""
        return "window" if self.unit == "trial" and self.window else self.unit

    def stated(self, role: Role) -> list[str]:
        """The names of the settings with any of these roles that differ from their defaults."""
        return [name for name in self.names_with(role) if name in self.changed()]

    def values_with(self, role: Role) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.names_with(role)}

    @field_validator("band", mode="before")
    @classmethod
    def _read_band(cls, band: Any) -> Any:
        return band.replace("-", ",") if isinstance(band, str) and "e-" not in band else band  # 4-38

    @field_validator("interpolate", mode="before")
    @classmethod
    def _read_interpolate(cls, given: Any) -> Any:
        if not isinstance(given, str) or given.lower() in ("true", "false", "yes", "no"):
            return given or False
        return False if is_nothing(given) else [name.strip() for name in given.strip("[]").split(",")]

    @field_validator("reader", "preprocess")
    @classmethod
    def _is_code(cls, name: str | None) -> str | None:
        if name is not None and not is_reference(name):
            raise ValueError(f'"{name}" names no function. Write it as file.py:name.')
        return name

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
        if self.reader_options and self.source != "files":
            raise ValueError(f"data.reader_options has no effect on data={self.preset}. Add data=files.")
        if self.band and self.band[0] and self.band[1] and self.band[0] >= self.band[1]:
            raise ValueError(f"data.band: give the lower edge first, as in [{self.band[1]:g}, {self.band[0]:g}].")
        return self
