"""Brings the files of earlier releases up to today's format, as they are read. Nothing else knows of releases.

Two releases wrote format 1. The first (0.1) lacks some of the keys that the second (0.2) added.

Stored pipelines name their classes by module. Those under `features/` and `models/pipelines/` must therefore stay
where they are, or be mapped here; the fixtures hold one of each.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qeegnet.csv_files import read_csv
from qeegnet.data.settings import DataSettings
from qeegnet.data.splitting.audit import LEAKY_TEST
from qeegnet.data.splitting.blocks import label_runs
from qeegnet.data.splitting.folds import Folds
from qeegnet.data.splitting.kinship import Kinship
from qeegnet.data.trials import group_ids
from qeegnet.errors import ForeignError, InputError, foreign_call
from qeegnet.models.own_circuit import is_module
from qeegnet.models.paths.settings import PathSettings
from qeegnet.own_code import ALLOW_CODE, Code, as_reference, name_of, using
from qeegnet.quantum.rewriting import EXACT
from qeegnet.settings.yaml_files import read_yaml
from qeegnet.stored import FORMAT, SPLIT_RULES

log = logging.getLogger("qeegnet")

Content = dict[str, Any]

RAN_BARE = "ran_bare"  # marks the content of a checkpoint whose head is a `BareFunction`
# What the releases did before these settings existed, by their group and name.
AS_BEFORE = {("data", "clip"): None, ("model", "angle_range"): 1.0}


def paths_as_before(now: PathSettings, earlier: PathSettings) -> PathSettings:
    """qeegnet_plus had two paths, at fixed weights. Naming it again still means that model to its own files."""
    has_additions = now.learn and not (earlier.learn or earlier.covariance or earlier.whiten)
    return now.with_changes(covariance=0, learn=False, whiten=False) if has_additions and earlier.are_used else now


def _as_before(settings: Content, group: str) -> Content:
    return {name: value for (own, name), value in AS_BEFORE.items() if own == group} | settings


# Checkpoints


def checkpoint(content: Content) -> Content:
    for entry in (content, *content.values()):  # a Trainer keeps its DataModule's state under the name of its class
        if isinstance(entry, dict) and {"preprocessing", "classes"} <= entry.keys():
            entry["preprocessing"] = _preprocessing(entry["preprocessing"])
    if content["format"] == FORMAT:
        return content
    ran_bare = "code" not in content and "state_dict" not in content
    content = dict.fromkeys(["recipe", "training", "learnt", "circuit", "probe"]) | content
    content |= {"format": FORMAT, "code": content.get("code") or {}, RAN_BARE: ran_bare}
    if "model" in content:
        content["model"] = _model_as_it_ran(content["model"], content.get("state_dict") or content.get("weights", ()))
    if content["learnt"] is not None:
        content["learnt"] |= {"recordings": torch.empty(0, 5, dtype=torch.uint8), "table": None}
    if content["training"] and "scaler" in content["training"]:
        content["training"]["precision"] = content["training"].pop("scaler")
    return content


def _model_as_it_ran(model: Content, weights: Iterable[str]) -> Content:
    """A head that was a torch module accepted a back end, shots and noise, and none of them reached its circuits."""
    if not any(name.removeprefix("network.").startswith("head.module.") for name in weights):
        return model
    return model | {"head": model["head"] | EXACT | {"ideal_training": False}}


def module_checkpoint(content: Content) -> Content:
    """As `checkpoint`, for what Lightning has read itself. One that is not ours stays as it is."""
    return checkpoint(content) if content.get("format") in (1, FORMAT) else content


def datamodule_state(state: Content) -> Content:
    return state | {"preprocessing": _preprocessing(state["preprocessing"])}


def _preprocessing(stored: Content) -> Content:
    """The first release, which stored no `rename`, counted times from the start of MOABB's window."""
    settings = stored["settings"]
    return (
        {"times_from_window": settings.get("source") == "moabb" and "rename" not in settings, "limit": None, "code": {}}
        | stored
        | {"settings": _as_before(settings, "data")}
    )


@dataclass
class BareFunction(Code):
    """The first release trained only the function inside a QNode or a `partial`, so the weights belong to that."""

    head: Any = None  # its settings

    def trusted(
        self, setting: str, holder: object, allow_code: bool, again: Any = None, remedy: str = ALLOW_CODE
    ) -> Code:
        code = super().trusted(setting, holder, allow_code, again, remedy)
        with using([code]):
            if is_module(code.reference) or not hasattr(wrapper := code.load(setting), "func"):
                return code
        log.warning(
            "%s was trained on the bare function of %s, without its device, shots, transforms or fixed arguments, "
            "and runs as it was trained. Train anew for those to count.",
            holder,
            name_of(code.reference),
        )
        function: Any = partial(wrapper.func)
        function.weight_shape = getattr(wrapper, "weight_shape", (self.head.n_layers, self.head.n_qubits))
        return Code.named(as_reference(function))


# Settings


def data_settings(data: DataSettings) -> DataSettings:
    """For settings from any source. Those that the first release saved spell out all but the later ones."""
    given = data.model_fields_set
    if data.source != "moabb" or "arguments" in given or not {"manifest", "stride", "simulation"} <= given:
        return data
    return DataSettings.parse(data.plain() | times_from_stimulus(data, data), "data.")


def times_from_stimulus(old: DataSettings, dataset: DataSettings) -> dict[str, float | None]:
    """The same window in this dataset, for `old` times that count from the start of MOABB's window."""
    from qeegnet.data.sources.moabb import CUE_DELAYS, catalogue

    start = 0 if dataset.name in CUE_DELAYS else catalogue(dataset)["window"][0]
    if not start:
        return {}
    return {"tmin": round((old.tmin or 0) + start, 9), "tmax": None if old.tmax is None else round(old.tmax + start, 9)}


def _run_settings(settings: Content) -> Content:
    settings = settings | {"data": _as_before(settings["data"], "data")}
    if settings["model"].get("classifier") == "fidelity_svm":
        settings["model"] = _as_before(settings["model"], "model")
    if settings["data"].get("source") != "moabb":
        return settings
    return settings | {"data": data_settings(DataSettings.parse(settings["data"], "data.")).plain()}


# Run folders and sweeps


def fold_result(result: Content, versions: Mapping[str, str]) -> Content:
    """The first release began all folds of a seed from that seed, and noted its versions only for the whole run."""
    return {"format": FORMAT, "fit_seed": result["seed"], "device": None, "versions": dict(versions)} | result


def results(record: Content, folder: Path) -> Content:
    if record["format"] == FORMAT and record.get("audited") == SPLIT_RULES:
        return record
    is_format_1 = record["format"] == 1
    record = {
        "device": "auto",
        "code": {},
        "shuffled_aurocs": None,
        "circuits": None,
        "audited": "leaks" in record,
    } | record
    record |= {"format": FORMAT, "settings": _run_settings(record["settings"])}
    if is_format_1 and record["settings"]["model"]["head"].get("code") and record["folds"]:
        with suppress(ForeignError), foreign_call():  # a folder may have been copied without its checkpoints
            weights = torch.load(folder / record["folds"][0]["checkpoint"], "cpu", weights_only=True)["weights"]
            record["settings"]["model"] = _model_as_it_ran(record["settings"]["model"], weights)
    record["data"] = {"stored_trials_overlap": False, "samples": None, "confounds": {}} | record["data"]
    record["folds"] = [fold_result(fold, record["versions"]) for fold in record["folds"]]
    for fold in record["folds"]:
        del fold["format"]
    if not record["audited"]:
        rows = _labelled_predictions(record, folder)
        record["data"]["one_label_per_subject"] = _is_cohort(record, rows)
        record["leaks"] = {"test": leak} if (leak := _test_leak(record, rows)) else {}
    if "test" not in record["leaks"] and _parted_blocks(record, folder):
        record["leaks"]["test"] = "Its split parted blocks of one label, which inflates the scores. Run it again."
    return record


def _labelled_predictions(record: Content, folder: Path) -> list[dict[str, str]]:
    rows = []
    for fold in record["folds"]:
        with suppress(OSError, ValueError):
            rows += read_csv((folder / fold["checkpoint"]).with_name("predictions.csv"))
    return [row for row in rows if row.get("label")]


def _is_cohort(record: Content, rows: list[dict[str, str]]) -> bool:
    subjects, pairs = {row["subject"] for row in rows}, {(row["subject"], row["label"]) for row in rows}
    return record["settings"]["data"].get("unit") == "subject" or len(pairs) == len(subjects) > 1


def _test_leak(record: Content, rows: list[dict[str, str]]) -> str | None:
    """The first release kept only the windows of a cue together. So if its test trials overlap, so did the others."""
    split, data = record["settings"]["split"], record["data"]
    if split["by"] == "window":
        return LEAKY_TEST
    if data["one_label_per_subject"] and any(fold["n_seen_of_test_subjects"] for fold in record["folds"]):
        return "Subjects with a single label were on both sides of its split, which inflates the scores. Run it again."
    if split["kind"] not in ("kfold", "holdout") or split["by"] != "trial" or record["settings"]["data"]["window"]:
        return None
    onsets: dict[tuple[str, ...], dict[str, float]] = defaultdict(dict)
    for row in rows:
        onsets[row["subject"], row.get("session", ""), row["file"]][row.get("trial", "")] = float(
            row.get("onset") or "nan"
        )
    seconds = (data["n_times"] - 0.5) / data["sfreq"]
    if any((np.diff(np.sort(list(of_file.values()))) < seconds).any() for of_file in onsets.values()):
        return "Overlapping trials were on both sides of its split, which may inflate the scores. Run it again."
    return None


def _parted_blocks(record: Content, folder: Path) -> bool:
    """Both releases dealt such trials out one by one. The test trials of all folds show their order."""
    split, data = record["settings"]["split"], record["settings"]["data"]
    if split["kind"] not in ("kfold", "holdout") or split["by"] != "trial" or data["window"] or data["unit"] != "trial":
        return False
    rows = {(row["file"], int(row["trial"])): row for row in _labelled_predictions(record, folder)}
    table = {name: np.array([row[name] for row in rows.values()]) for name in ("subject", "session", "file", "label")}
    table |= {"run": table["session"], "cue": np.array([trial for _, trial in rows], int)}
    table["onset"] = np.array([float(row.get("onset") or "nan") for row in rows.values()])
    runs = label_runs(table) if rows else None
    return runs is not None and bool((runs.is_block & ~runs.is_sorted).any())


def outline_of_config(folder: Path) -> Content:
    """For a folder that has lost its results.json, and has no plan.json. Nothing says what its data were."""
    data = {"fingerprint": None, "samples": None}
    settings = _run_settings(read_yaml(folder / "config.yaml"))
    return {"format": FORMAT, "settings": settings, "device": "auto", "data": data, "code": {}, "audited": False}


def had_these_folds(finished: Iterable[Mapping[str, Any]], sizes: Mapping[str, tuple[int, ...]], folds: Folds) -> bool:
    """Whether the first release, which kept fewer trials together, made the same folds as we do.

    `sizes` are today's numbers of training, validation, test and pre-training cases, by the fold's name.
    """
    for fold in finished:
        if sizes.get(fold["name"]) != (fold["n_train"], fold["n_val"], fold["n_test"], fold["n_pretrain"]):
            return False
    cues = group_ids(folds.table, "file", "cue")
    try:
        before = Folds(folds.table, folds.settings, Kinship(cues, cues, np.full(len(cues), np.nan)))
    except InputError:
        return False
    return all(
        np.array_equal(old_part, new_part)
        for old, new in zip(before, folds, strict=True)
        for old_part, new_part in zip(old[1:], new[1:], strict=True)
    )


def had_these_tests(finished: Iterable[Mapping[str, Any]], folder: Path, folds: Folds) -> bool:
    """Whether the second release, which did not know blocks, tested the same cases in each fold as we do."""
    columns = ("subject",) if "n_windows" in folds.table else ("subject", "trial")  # files may have moved
    for fold in finished:
        if fold["name"] not in folds.names:
            return False
        test = folds.test_of(folds.names.index(fold["name"]))
        with suppress(OSError, ValueError):  # a fold that has lost its predictions is trained again anyway
            rows = read_csv((folder / fold["checkpoint"]).with_name("predictions.csv"))
            now = set(zip(*(map(str, folds.table[name][test]) for name in columns), strict=True))
            if {tuple(row[name] for name in columns) for row in rows} != now:
                return False
    return True


def comparison(summary: Content) -> Content:
    return {"grid": {}, "folders": {}} | summary


def sweep(summary: Content) -> Content:
    """The first release's best.yaml also tested the subjects that the search had seen."""
    added: Content = {"samples": None, "code": {}, "code_of_choices": {}, "leaks": {}, "device": "auto"}
    added["validates_on_new_people"] = False
    added["best_tests_only_held_out"] = "samples" in summary
    return added | summary | {"format": FORMAT, "settings": _run_settings(summary["settings"])}
