"""Seven tasks on real recordings. Each has a part to tune on, and sessions or subjects that are set aside to test."""

from pathlib import Path
from typing import Any, NamedTuple

from qeegnet.csv_files import write_csv

Settings = dict[str, Any]

SSVEP_TUNING, SSVEP_TEST = ["01", "02", "03", "04"], ["05", "07", "10", "12"]
SSVEP_FREQUENCIES = [13, 17, 21]
MOTOR_TASKS = ("moved-side", "imagined-side", "moved-limbs", "imagined-limbs")
_COPY = "subject07/record-[2012.07.11-15.33.08]_raw.fif"  # of a recording of subject 3, at the source too


class Task(NamedTuple):
    title: str
    metric: str
    data: Settings
    tuning: Settings  # further settings, under which no test trial is loaded
    test: Settings
    has_short_trials: bool = True  # of 200 to 320 samples

    def settings(self, part: str) -> Settings:
        own = {"tuning": self.tuning, "test": self.test}[part]
        return own | {"data": {"preset": "files"} | self.data | own.get("data", {})}


def seven_tasks(folder: Path, out: Path) -> dict[str, Task]:
    """`folder` holds the recordings. Manifests are written into `out`."""
    ssvep = {
        "manifest": str(_ssvep_manifest(folder / "ssvep_exo", out / "ssvep_exo.csv")),
        "events": {"1": "rest", "2": "13Hz", "3": "21Hz", "4": "17Hz"},
        "units": "mV",
        "tmin": 2,
        "tmax": 4,
        "band": [4, 45],
        "resample": 128,
        "align": "euclidean",
    }
    muse = {
        "path": str(folder / "muse_p300"),
        "pattern": "subject{subject}/session{session}/*.csv",
        "events": {"1": "nontarget", "2": "target"},
        "tmin": 0,
        "tmax": 0.8,
        "band": [1, 30],
    }
    workload = sorted(path.stem.removeprefix("subject") for path in (folder / "eegmat").glob("subject*.npz"))
    spellers = sorted(path.stem for path in (folder / "gtec_p300").glob("*.mat"))
    return {
        "imagery": Task(
            "motor imagery, sessions",
            "accuracy",
            {"path": str(folder / "bci_iv_2b"), "resample": 125, "align": "euclidean"},
            {"data": {"sessions": ["1", "2", "3"]}, "split": "cross_session"},
            {"split": {"preset": "cross_session", "test_sessions": ["4", "5"]}},
            has_short_trials=False,
        ),
        "p300": Task(
            "P300, sessions",
            "auroc",
            muse,
            {"data": {"sessions": ["1"]}, "split": {"preset": "kfold", "n_folds": 3, "by": "run"}},
            {"split": "cross_session"},
        ),
        "ssvep_sessions": Task(
            "SSVEP, sessions",
            "accuracy",
            ssvep,
            {"data": {"subjects": SSVEP_TUNING}, "split": "cross_session"},
            {"data": {"subjects": SSVEP_TEST}, "split": "cross_session"},
        ),
        "ssvep_subjects": Task(
            "SSVEP, new subjects",
            "accuracy",
            ssvep,
            {"data": {"subjects": SSVEP_TUNING}, "split": "loso"},
            {"split": {"preset": "fixed_subjects", "test_subjects": SSVEP_TEST}},
        ),
        "workload": Task(
            "workload, new subjects",
            "accuracy",
            {"path": str(folder / "eegmat"), "align": "euclidean"},
            {"data": {"subjects": workload[::2]}, "split": {"preset": "kfold", "n_folds": 4, "by": "subject"}},
            {"split": {"preset": "fixed_subjects", "test_subjects": workload[1::2]}},
        ),
        "motor": Task(
            "64 channels, 30 trials",
            "balanced_accuracy",
            {"manifest": str(_motor_manifest(folder / "eegmmidb", out / "eegmmidb.csv")), "events": ["T1", "T2"]}
            | {"tmin": 0.5, "tmax": 3, "band": [4, 38], "resample": 128},
            {"data": {"sessions": ["1"]}, "split": {"preset": "within_subject", "repeats": 2}},
            {"split": "cross_session"},
        ),
        "p300_subjects": Task(
            "P300, new subjects",
            "auroc",
            {"path": str(folder / "gtec_p300"), "pattern": "{subject}.mat", "mat": {"signal": "y", "labels": "trig"}}
            | {"events": {"-1": "nontarget", "1": "target"}, "tmin": 0, "tmax": 0.8, "band": [1, 30]},
            {"data": {"subjects": spellers[:2]}, "split": "loso"},
            {"split": {"preset": "fixed_subjects", "test_subjects": spellers[2:]}},
        ),
    }


def _motor_manifest(folder: Path, manifest: Path) -> Path:
    """Each task of each person counts as a subject. Its first two runs are their session 1, and its third session 2."""
    rows = []
    for path in sorted(folder.glob("S*/S*R*.edf")):
        if (run := int(path.stem[-2:])) > 2:
            task = MOTOR_TASKS[(run - 3) % 4]
            rows.append(
                {"file": str(path.resolve()), "subject": f"{path.parent.name}-{task}", "session": 1 + (run > 10)}
            )
    write_csv(manifest, rows)
    return manifest


def _ssvep_manifest(folder: Path, manifest: Path) -> Path:
    """Each subject's two recordings are their sessions 1 and 2."""
    rows = []
    for subject in SSVEP_TUNING + SSVEP_TEST:
        files = sorted(path for path in (folder / f"subject{subject}").glob("*_raw.fif") if path != folder / _COPY)
        rows += [{"file": str(path.resolve()), "subject": subject, "session": n} for n, path in enumerate(files, 1)]
    manifest.parent.mkdir(parents=True, exist_ok=True)
    write_csv(manifest, rows)
    return manifest
