"""Writes one experiment in every format that is read. Each channel and trial has samples of its own.

A writer returns the path and the settings that read its file. Binary formats are written from their descriptions.
"""

import gzip
import struct
import zipfile
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd
import scipy.io

SFREQ = 128
CODES = {769: "left", 770: "right"}


@dataclass
class Experiment:
    """A trial of half a second starts at each whole second. Samples are whole microvolts, to suit any format."""

    names: list[str]
    codes: list[int]

    @cached_property
    def signal(self):
        shape = len(self.names), SFREQ * (len(self.codes) + 2)
        return np.random.default_rng(shape).integers(-40, 41, shape).astype(float)

    @property
    def onsets(self):
        return SFREQ * (1 + np.arange(len(self.codes)))

    @property
    def trials(self):
        return np.stack([self.signal[:, onset : onset + SFREQ // 2] for onset in self.onsets])

    @property
    def pulses(self):
        pulses = np.zeros(self.signal.shape[1], int)
        pulses[self.onsets] = self.codes
        return pulses

    def raw(self, annotated=True, first_samp=0):
        raw = mne.io.RawArray(
            self.signal * 1e-6, mne.create_info(self.names, SFREQ, "eeg"), first_samp, verbose="error"
        )
        if annotated:
            raw.set_annotations(mne.Annotations(self.onsets / SFREQ, 0, list(map(str, self.codes))))
        return raw

    def frame(self):
        times = np.arange(self.signal.shape[1]) / SFREQ
        return pd.DataFrame({"time": times, **dict(zip(self.names, self.signal, strict=True)), "marker": self.pulses})


def cells(*items):
    """A MATLAB cell array."""
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def edf(experiment, path="a.edf", markers=None):
    kind, signal = (edfio.Bdf, edfio.BdfSignal) if path.endswith("bdf") else (edfio.Edf, edfio.EdfSignal)
    scale = {"physical_dimension": "uV", "physical_range": (-100, 100), "digital_range": (-100, 100)}
    pairs = zip(experiment.signal, experiment.names, strict=True)
    markers = zip(experiment.onsets / SFREQ, experiment.codes, strict=True) if markers is None else markers
    notes = [edfio.EdfAnnotation(float(seconds), None, str(code)) for seconds, code in markers]
    kind([signal(row, SFREQ, label=name, **scale) for row, name in pairs], annotations=notes).write(path)
    return [path]


def paused_edf(experiment, markers=None):
    """EDF+D, with a pause of 100 s after the second record."""
    n_chans, n_records = len(experiment.names), len(experiment.codes) + 2
    clock = [record + 100 * (record > 1) for record in range(n_records)]
    markers = list(zip(clock[1:], experiment.codes, strict=False)) if markers is None else markers
    head = f"{0:<8}{'X':<80}{'Startdate X':<80}01.01.2000.00.00{256 * (n_chans + 2):<8}{'EDF+D':<44}"
    head += f"{n_records:<8}{1:<8}{n_chans + 1:<4}" + "".join(
        f"{n:<16}" for n in [*experiment.names, "EDF Annotations"]
    )
    for value, width in (("", 80), ("uV", 8), (-99, 8), (99, 8), (-99, 8), (99, 8), ("", 80), (SFREQ, 8), ("", 32)):
        head += f"{value:<{width}}" * (n_chans + 1)
    content = head.encode()
    for record, seconds in enumerate(clock):
        notes = "".join(f"+{onset}\x14{code}\x14\0" for onset, code in markers) if record == 0 else ""
        content += experiment.signal[:, record * SFREQ : (record + 1) * SFREQ].astype("<i2").tobytes()
        content += f"+{seconds}\x14\x14\0{notes}".encode().ljust(2 * SFREQ, b"\0")
    Path("a.edf").write_bytes(content)
    return ["a.edf"]


def write_gdf(path, signal, names, events, sfreq=SFREQ):
    """GDF 1.25 with one record. `events` are (sample, code, length)."""
    n, n_times = signal.shape
    head = b"GDF 1.25" + b" " * 160 + b"2005010112000000" + struct.pack("<q", 256 * (n + 1)) + bytes(44)
    head += struct.pack("<qIII", 1, n_times, sfreq, n)
    head += b"".join(name.encode().ljust(16) for name in names) + b" " * 80 * n + b"uV".ljust(8) * n
    for value, kind in ((-100, "<f8"), (100, "<f8"), (-100, "<i8"), (100, "<i8")):
        head += np.full(n, value, kind).tobytes()
    head += b" " * 80 * n + np.full(n, n_times, "<u4").tobytes() + np.full(n, 3, "<u4").tobytes() + bytes(32 * n)
    samples, codes, lengths = np.array(events).T
    table = b"\3" + sfreq.to_bytes(3, "little") + struct.pack("<I", len(events)) + (samples + 1).astype("<u4").tobytes()
    table += codes.astype("<u2").tobytes() + bytes(2 * len(events)) + lengths.astype("<u4").tobytes()
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(head + signal.astype("<i2").tobytes() + table)


def gdf(experiment, secret=False):
    codes = [783] * len(experiment.codes) if secret else experiment.codes
    write_gdf(
        "a.gdf", experiment.signal, experiment.names, [(*e, 1) for e in zip(experiment.onsets, codes, strict=True)]
    )
    if secret:
        Path("true_labels").mkdir(exist_ok=True)
        scipy.io.savemat("true_labels/a.mat", {"classlabel": np.array(experiment.codes)[:, None] - 768})
    return ["a.gdf"]


def fif_with_events(experiment):
    experiment.raw(annotated=False, first_samp=300).save("a_raw.fif", overwrite=True, verbose="error")
    events = np.column_stack([experiment.onsets + 300, 0 * experiment.onsets, experiment.codes])
    mne.write_events("a-eve.fif", events, overwrite=True, verbose="error")
    return ["a_raw.fif"]


def fif_epochs(experiment):
    epochs = mne.Epochs(experiment.raw(), tmin=0, tmax=0.5, baseline=None, verbose="error")
    epochs.save("a-epo.fif", overwrite=True, verbose="error")
    return ["a-epo.fif"]


def brainvision(experiment, path="a.vhdr"):
    raw = experiment.raw()
    raw.annotations.rename({str(code): f"Stimulus/S{code}" for code in set(experiment.codes)})
    raw.export(path, overwrite=True, verbose="error")
    return [path]


def bids(experiment):
    Path("bids/sub-1/eeg").mkdir(parents=True, exist_ok=True)
    edf(experiment, "bids/sub-1/eeg/sub-1_task-t_eeg.edf", markers=[])
    events = {"onset": experiment.onsets / SFREQ, "duration": 0, "trial_type": "cue", "value": experiment.codes}
    pd.DataFrame(events).to_csv("bids/task-t_events.tsv", sep="\t", index=False)  # which the recording inherits
    return ["bids"]


def eeglab(experiment, epoched=False):
    """Each epoch also holds the other class's event, a little before its own."""
    content = {"nbchan": len(experiment.names), "srate": float(SFREQ), "xmin": 0.0, "trials": 1}
    content |= {"chanlocs": np.rec.fromarrays([experiment.names], names="labels"), "icawinv": [], "icaweights": []}
    types = list(map(str, experiment.codes))
    if epoched:
        n_trials, others = len(types), [str(769 + 770 - code) for code in experiment.codes]
        X = np.stack([experiment.signal[:, onset - 16 : onset + 64] for onset in experiment.onsets], -1)
        pairs = list(zip(others, types, strict=True))
        epochs = [cells(*(cells(*pair) for pair in pairs)), cells(*[cells(-62.5, 0.0)] * n_trials)]
        latencies = (80.0 * np.arange(n_trials)[:, None] + [9, 17]).ravel()
        content |= {"data": X, "pnts": 80, "trials": n_trials, "xmin": -0.125, "xmax": 63 / SFREQ}
        content["epoch"] = np.rec.fromarrays(epochs, names="eventtype,eventlatency")
        content["event"] = np.rec.fromarrays([np.ravel(pairs), latencies], names="type,latency")
    else:
        content |= {"data": experiment.signal, "pnts": experiment.signal.shape[1], "xmax": len(types) + 2.0}
        content["event"] = np.rec.fromarrays([types, experiment.onsets + 1.0], names="type,latency")
    scipy.io.savemat("a.set", {"EEG": content}, appendmat=False)
    return ["a.set", "data.tmin=0"]


def renaming(experiment, prefix):
    return "data.rename={" + ", ".join(f"{prefix}{i + 1}: {name}" for i, name in enumerate(experiment.names)) + "}"


def egi(experiment):
    """EGI's simple binary format, version 4. Each event has a channel of its own."""
    codes = sorted(set(experiment.codes))
    n_chans, n_times = experiment.signal.shape
    head = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 0, 0, 0, 0, SFREQ, n_chans, 1, 0, 0, n_times, len(codes))
    rows = np.vstack([experiment.signal, *(experiment.pulses == code for code in codes)])
    Path("a.raw").write_bytes(head + b"".join(b"S%d" % code for code in codes) + rows.T.astype(">f4").tobytes())
    return ["a.raw", renaming(experiment, "E")]


def bci2000(experiment):
    """Counts of 0.25 microvolts, with an offset of 7."""
    n = len(experiment.names)
    lines = [
        "[ State Vector Definition ]",
        "StimulusCode 16 0 0 0",
        "[ Parameter Definition ]",
        f"Source int SamplingRate= {SFREQ}Hz 256 1 % // rate",
        f"Source list ChannelNames= {n} {' '.join(experiment.names)} // names",
        f"Source floatlist SourceChGain= {n} {'0.25muV ' * n}0.003 % % // gains",
        f"Source floatlist SourceChOffset= {n} {'7 ' * n}0 % % // offsets",
    ]
    head = f"BCI2000V= 1.1 HeaderLen= 1000 SourceCh= {n} StatevectorLen= 2 DataFormat= int16\r\n" + "\r\n".join(lines)
    frames = np.vstack([4 * experiment.signal + 7, experiment.pulses]).T.astype("<i2")
    Path("a.dat").write_bytes((head + "\r\n").ljust(998).encode() + b"\r\n" + frames.tobytes())
    return ["a.dat"]


def neuroscan(experiment):
    """A setup of 900 bytes, 75 for each electrode, the samples, and a table of events of type 2."""
    n, n_times = experiment.signal.shape
    start = 900 + 75 * n
    head = bytearray(start)
    struct.pack_into("10s12s", head, 225, b"01/01/20", b"10:00:00")
    for offset, kind, value in (
        (370, "H", n),
        (376, "H", SFREQ),
        (864, "i", n_times),
        (886, "i", start + 2 * n * n_times),
    ):
        struct.pack_into(f"<{kind}", head, offset, value)
    for i, name in enumerate(experiment.names):
        struct.pack_into("10s", head, 900 + 75 * i, name.encode())
        struct.pack_into("<ff", head, 900 + 75 * i + 19, 1 + i, 1 + i % 2)
        struct.pack_into("<f", head, 900 + 75 * i + 59, 204.8)
        struct.pack_into("<f", head, 900 + 75 * i + 71, 1)
    pairs = zip(experiment.codes, experiment.onsets, strict=True)
    events = b"".join(struct.pack("<HBBi11x", code, 0, 0, start + 2 * n * (onset + 1)) for code, onset in pairs)
    content = head + experiment.signal.T.astype("<i2").tobytes() + struct.pack("<Bii", 2, len(events), 0) + events
    Path("a.cnt").write_bytes(content)
    return ["a.cnt"]


def persyst(experiment):
    """A layout in text, beside the samples."""
    head = ["File=b.dat", "FileType=Interleaved", f"SamplingRate={SFREQ}", "HeaderLength=0", "Calibration=1"]
    lines = [
        *("[FileInfo]", *head, f"WaveformCount={len(experiment.names)}", "DataType=0"),
        *("[Patient]", "TestDate=01/01/2020", "TestTime=10:00:00", "BirthDate=-", "Sex=f", "Hand=r"),
        *("[ChannelMap]", *(f"{name}={i + 1}" for i, name in enumerate(experiment.names))),
        *("[Comments]", *(f"{i + 1},0,0,65536,{code}" for i, code in enumerate(experiment.codes))),
    ]
    Path("b.lay").write_text("\n".join(lines) + "\n")
    Path("b.dat").write_bytes(experiment.signal.T.astype("<i2").tobytes())
    return ["b.lay"]


def write_xdf(path, streams):
    """Each stream is (name, type, rate, labels, times, values); values of text make a stream of markers."""

    def chunk(tag, content):
        return b"\4" + struct.pack("<IH", len(content) + 2, tag) + content

    content = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, kind, rate, labels, times, values) in enumerate(streams, 1):
        is_text = isinstance(values[0], str)
        channels = "".join(f"<channel><label>{label}</label><unit>microvolts</unit></channel>" for label in labels)
        header = (
            f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(labels) or 1}</channel_count>"
            f"<nominal_srate>{rate}</nominal_srate><channel_format>{'string' if is_text else 'float32'}"
            f"</channel_format><desc><channels>{channels}</channels></desc></info>"
        )
        samples = b"".join(
            struct.pack("<Bd", 8, time)
            + (bytes([1, len(value)]) + value.encode() if is_text else value.astype("<f4").tobytes())
            for time, value in zip(times, values, strict=True)
        )
        stream = struct.pack("<I", number)
        content += chunk(2, stream + header.encode()) + chunk(
            3, stream + b"\4" + struct.pack("<I", len(times)) + samples
        )
    Path(path).write_bytes(content)
    return path


def xdf(experiment):
    times = 500 + np.arange(experiment.signal.shape[1]) / SFREQ
    cues = "cues", "Markers", 0, [], times[experiment.onsets] + 0.001, list(map(str, experiment.codes))
    return [write_xdf("a.xdf", [cues, ("amp", "EEG", SFREQ, experiment.names, times, experiment.signal.T)])]


def table(experiment, path="a.csv"):
    frame = experiment.frame()
    text = frame.to_csv(index=False)
    if path.endswith(".xlsx"):
        frame.to_excel(path, index=False)
    elif path.endswith(".zip"):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", text)
    elif path.endswith(".arff"):
        attributes = "".join(f"@ATTRIBUTE {name} NUMERIC\n" for name in frame.columns[:-1])
        rows = text.partition("\n")[2]
        Path(path).write_text(f"@RELATION a\n{attributes}@ATTRIBUTE marker {{0,769,770}}\n@DATA\n{rows}")
    else:
        Path(path).write_bytes(gzip.compress(text.encode()) if path.endswith(".gz") else text.encode())
    return [path]


def table_with_events(experiment):
    experiment.frame().drop(columns="marker").to_csv("a.csv", index=False)
    pd.DataFrame({"label": experiment.codes, "sample": experiment.onsets}).to_csv("a_events.csv", index=False)
    return ["a.csv"]


def table_of_epochs(experiment):
    epochs = mne.Epochs(experiment.raw(), tmin=-0.25, tmax=0.5, baseline=None, verbose="error")
    epochs.to_data_frame(verbose="error").to_csv("a.csv", index=False)
    return ["a.csv", "data.tmin=0"]


def named(experiment):
    return f"data.ch_names=[{','.join(experiment.names)}]"


def npz(experiment, order=(0, 1, 2)):
    np.savez("a.npz", X=experiment.trials.transpose(order), y=experiment.codes, sfreq=SFREQ, ch_names=experiment.names)
    return ["a.npz"]


def continuous_npz(experiment):
    np.savez("a.npz", eeg=experiment.signal.T, stim=experiment.pulses, fs=SFREQ)
    return ["a.npz", renaming(experiment, "ch")]


def npy_pair(experiment):
    np.save("X_train.npy", experiment.trials[..., None])
    np.save("y_train.npy", experiment.codes)
    return ["X_train.npy", f"data.sfreq={SFREQ}", named(experiment)]


def graz_matlab(experiment):
    X = experiment.trials.transpose(2, 1, 0)
    content = {"x_train": X, "y_train": experiment.codes, "x_test": -X, "y_test": experiment.codes[::-1], "fs": SFREQ}
    scipy.io.savemat("a.mat", content | {"clab": cells(*experiment.names)})
    return ["a.mat", "data.mat.signal=x_train"]


def berlin_matlab(experiment):
    content = {
        "cnt": (10 * experiment.signal.T).astype(np.int16),
        "nfo": {"fs": SFREQ, "clab": cells(*experiment.names)},
    }
    scipy.io.savemat("a.mat", content | {"mrk": {"pos": experiment.onsets + 1, "y": experiment.codes}})
    return ["a.mat"]


def bnci_matlab(experiment):
    """Two runs, of which the first has two trials, after one that has none."""
    cut, runs = 3 * SFREQ - 8, []
    for samples, trials in ((slice(0, 99), slice(0)), (slice(0, cut), slice(2)), (slice(cut, None), slice(2, None))):
        starts = experiment.onsets[trials] - samples.start + 1
        runs.append({"X": experiment.signal[:, samples].T, "trial": starts, "y": experiment.codes[trials], "fs": SFREQ})
    scipy.io.savemat("a.mat", {"data": cells(*runs)})
    return ["a.mat", named(experiment)]


def fieldtrip(experiment):
    times = cells(*[np.arange(64) / SFREQ] * len(experiment.codes))
    data = {"label": cells(*experiment.names), "fsample": SFREQ, "trial": cells(*experiment.trials), "time": times}
    scipy.io.savemat("a.mat", {"clean": data | {"trialinfo": np.array(experiment.codes, float)[:, None]}})
    return ["a.mat"]


WRITERS = {
    **{writer.__name__: writer for writer in (edf, paused_edf, gdf, fif_with_events, fif_epochs, brainvision, bids)},
    **{writer.__name__: writer for writer in (eeglab, egi, bci2000, neuroscan, persyst, xdf, table_with_events)},
    **{writer.__name__: writer for writer in (table_of_epochs, npz, continuous_npz, npy_pair, graz_matlab)},
    **{writer.__name__: writer for writer in (berlin_matlab, bnci_matlab, fieldtrip)},
    **{suffix: partial(table, path=f"a.{suffix}") for suffix in ("csv", "csv.gz", "zip", "xlsx", "arff")},
    "bdf": partial(edf, path="a.bdf"),
    "gdf_with_true_labels": partial(gdf, secret=True),
    "eeglab_epochs": partial(eeglab, epoched=True),
    "npz_with_times_first": partial(npz, order=(2, 0, 1)),
}
