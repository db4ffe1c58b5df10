"""Weights & Biases: one W&B run for a run folder, however often its command is started.

`wandb.json` in the folder names that run and says what it has been sent. W&B never decides a result: if it cannot be
reached the log is kept offline, and if it fails the work goes on without it.
"""

import logging
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from statistics import fmean
from typing import Any
from urllib.parse import unquote
from uuid import uuid4

from qeegnet.atomic import write_json
from qeegnet.environment import environment
from qeegnet.errors import ForeignError, InputError, first_line, foreign_call
from qeegnet.messages import waiting
from qeegnet.runs.folder import RunFolder
from qeegnet.runs.results import summarise
from qeegnet.runs.settings import RunSettings
from qeegnet.settings.values import flatten
from qeegnet.stored import FORMAT, Unreadable, read_record
from qeegnet.stored.results import FoldResult, RunRecord, fold_key, read_history

log = logging.getLogger("qeegnet")

Columns = Mapping[str, list[Any]]

_FILE = "wandb.json"
_MOST_CURVES = 10  # folds whose curves are logged one by one
_PATIENCE = 60  # seconds to wait for the servers, at a run's start and at its end
_OUTAGE = 600  # seconds for which they are not asked again
_FIRST = "qeegnet_folder"  # in the config of a run of the user's: the folder that logs there with no prefix
_SERVICE = "WANDB_SERVICE"  # wandb sets it while its background process runs
_ask_again = 0.0


class Tracker:
    """Logs into a W&B run under a `prefix`, and nothing that the `sent` record has. With no run it does nothing."""

    def __init__(
        self, run: Any = None, folder: Path = Path(), sent: dict[str, Any] | None = None, prefix: str = ""
    ) -> None:
        self.run, self.folder, self.sent, self.prefix = run, folder, sent or {}, prefix
        self.logs_each_fold, self.failed = True, False
        self._curves: set[str] = set()
        self._next_save = 0.0

    def log_epoch(self, key: str, metrics: Mapping[str, float]) -> None:
        """A fold's epoch. A resumed fold tells of its earlier ones again."""
        if self.run is not None and self.logs_each_fold:
            with self.sending():
                self._log_point(key, metrics)

    def log_results(self, results: RunRecord, checkpoints: bool) -> None:
        """The means only of a complete run: over the folds that survived, they could win a sweep."""
        self.failed = any(fold["reason"] for fold in results["missing"])
        if self.run is None or not results["complete"]:
            return
        import wandb

        with self.sending():
            if "results" not in self.sent["parts"]:
                self._log_curves(results["folds"])
                self._log_means(results)
                self.sent["parts"].append("results")
            if checkpoints and results["folds"] and "checkpoints" not in self.sent["parts"]:
                artifact = wandb.Artifact(f"checkpoints-{self.run.id}", type="model")
                for fold in results["folds"]:
                    artifact.add_file(str(self.folder / fold["checkpoint"]), self.prefix + fold["checkpoint"])
                self.run.log_artifact(artifact)
                self.sent["parts"].append("checkpoints")

    def log_report(self, images: Callable[[], Mapping[str, Any]], tables: Mapping[str, Columns]) -> None:
        """The page, each figure as a PIL image, and each table."""
        if self.run is None or "report" in self.sent["parts"]:
            return
        import wandb

        with self.sending():
            content: dict[str, Any] = {f"figures/{name}": wandb.Image(image) for name, image in images().items()}
            content |= {f"tables/{name}": _table(columns) for name, columns in tables.items()}
            self._log(content | {"report": wandb.Html((self.folder / "report.html").read_text("utf-8"), inject=False)})
            self.sent["parts"].append("report")

    def _log_curves(self, folds: list[FoldResult]) -> None:
        """What is still missing of each fold's curves or, of many folds, their mean."""
        values: dict[int, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for fold in folds:
            for row in read_history((self.folder / fold["checkpoint"]).parent):
                if self.logs_each_fold:
                    self._log_point(fold_key(fold["name"], fold["seed"]), row)
                for name, value in row.items():
                    if isinstance(value, int | float):
                        values[row["epoch"]][name].append(value)
        for epoch in sorted(values) if len(folds) > 1 else ():
            self._log_point("mean", {name: fmean(own) for name, own in values[epoch].items()})

    def _log_means(self, results: RunRecord) -> None:
        folds = results["folds"]
        parts = {"val": summarise(folds, "val"), "test": results["summary"], "majority": results["majority"]}
        means = {
            f"{part}/{name}": spread["mean"] for part, summary in parts.items() for name, spread in summary.items()
        }
        columns: dict[str, list[Any]] = defaultdict(list)
        for fold in folds:
            cells = {"fold": fold["name"], "seed": fold["seed"], "seconds": fold["seconds"]}
            cells |= {f"val_{name}": fold["val"].get(name) for name in parts["val"]}
            cells |= {f"test_{name}": fold["test"].get(name) for name in parts["test"]}
            for name, cell in cells.items():
                columns[name].append(cell)
        self._log({name: mean for name, mean in means.items() if mean is not None} | {"folds": _table(columns)})
        means |= {f"test_std/{name}": spread["std"] for name, spread in results["summary"].items()}
        self.run.summary.update({self.prefix + name: value for name, value in means.items()})

    def _log_point(self, curve: str, metrics: Mapping[str, float]) -> None:
        if metrics["epoch"] <= self.sent["epochs"].get(curve, -1):
            return
        if curve not in self._curves:
            self._curves.add(curve)
            self.run.define_metric(f"{self.prefix}{curve}/*", step_metric=f"{self.prefix}{curve}/epoch")
        self._log({f"{curve}/{name}": value for name, value in metrics.items() if name != "stage"})
        self.sent["epochs"][curve] = metrics["epoch"]
        if time.monotonic() > self._next_save:
            self.save()

    def _log(self, values: Mapping[str, Any]) -> None:
        """Our own run's steps go on from its last start's, which offline wandb cannot know."""
        named, step = {self.prefix + name: value for name, value in values.items()}, self.sent["step"]
        self.run.log(named, step=step, commit=True)
        self.sent["step"] = None if step is None else step + 1

    def save(self) -> None:
        write_json(self.folder / _FILE, self.sent)
        self._next_save = time.monotonic() + 1

    @contextmanager
    def sending(self) -> Iterator[None]:
        try:
            with foreign_call():
                yield
        except ForeignError as error:
            log.warning("W&B failed (%s), so the work goes on without it. The same command logs the rest.", error)
            self.run = None


def _table(columns: Columns) -> Any:
    import wandb

    return wandb.Table(list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def _mode(settings: RunSettings) -> str:
    """`wandb agent` switches logging on."""
    if settings.wandb.mode != "disabled" or not os.environ.get("WANDB_SWEEP_ID"):
        return settings.wandb.mode
    modes = {"offline": "offline", "dryrun": "offline", "disabled": "disabled"}
    return modes.get(os.environ.get("WANDB_MODE", "").lower(), "online")


def _open_run() -> Any:
    """The run that the user has begun, if any."""
    run = getattr(sys.modules.get("wandb"), "run", None)
    return None if run is None or run.disabled else run


def require_login(settings: RunSettings) -> None:
    """Before any work. It may ask for a key at a terminal, and contacts no server."""
    if _mode(settings) != "online" or _open_run():
        return
    with waiting("Loading Weights & Biases"):
        import wandb

    try:
        with foreign_call(), environment({"WANDB_MODE": "online"}):
            reason = None if wandb.login(verify=False) else "there is no key"
    except ForeignError as error:
        reason = first_line(error)
    if reason:
        raise InputError(f"wandb.mode=online needs a login ({reason}). Run `wandb login`, or use wandb.mode=offline.")


@contextmanager
def tracking_run(folder: RunFolder, is_member: bool) -> Iterator[Tracker]:
    """For a run folder, which may be one member of a comparison or a sweep."""
    plan = folder.plan
    has_work = len(folder.finished) < len(plan.jobs)
    with tracking(plan.settings, folder.path, len(plan.jobs), has_work, is_member) as tracker:
        tracker.logs_each_fold = len(plan.jobs) <= _MOST_CURVES
        yield tracker


@contextmanager
def tracking(
    settings: RunSettings, folder: Path, content: Any, has_work: bool = False, is_member: bool = False
) -> Iterator[Tracker]:
    """Into the user's open run, or else the folder's own. Results are news if there is work, or other `content`."""
    if (mode := _mode(settings)) == "disabled":
        yield Tracker()
        return
    theirs, asked = _open_run(), settings.wandb.plain() | {"report": settings.report}
    del asked["mode"]
    given_id = theirs.id if theirs else None if is_member else os.environ.get("WANDB_RUN_ID")
    sent = _sent_so_far(folder, given_id, asked)
    if has_work or sent["content"] != content:
        sent |= {"content": content, "parts": [], "is_whole": False}
    if sent["is_whole"] and sent["asked"] == asked:
        if mode == "online":
            _note_offline(sent, folder)
        yield Tracker()
        return

    with ExitStack() as stack:
        run = theirs or _start(settings, mode, folder, sent["id"], stack)
        if run is None:
            yield Tracker()
            return
        # The user's run may hold another folder's results already.
        has_company = theirs and (is_member or run.config.get(_FIRST, str(folder)) != str(folder))
        prefix = f"{unquote(folder.name)}/" if has_company else ""
        tracker = Tracker(run, folder, sent, prefix)
        with tracker.sending():
            sent |= {"project": run.project, "asked": asked, "is_offline": sent["is_offline"] or bool(run.offline)}
            sent["step"] = None if theirs else max(sent["step"] or 0, run.step)
            if theirs:
                ours = {prefix + name: value for name, value in flatten(settings.plain(), RunSettings).items()}
                ours |= {} if is_member else {_FIRST: str(folder)}
                run.config.update({name: value for name, value in ours.items() if name not in run.config})
                run.tags = tuple(dict.fromkeys([*(run.tags or ()), *settings.wandb.tags]))
                if settings.wandb.name and not has_company:
                    run.name = settings.wandb.name
        tracker.save()
        is_done = False
        try:
            yield tracker
            is_done = not tracker.failed
        finally:
            sent["is_whole"] = is_done and tracker.run is not None
            with suppress(OSError):
                tracker.save()
            if not theirs:
                with waiting("Finishing the Weights & Biases run"), tracker.sending():
                    run.finish(exit_code=int(not is_done))


def _sent_so_far(folder: Path, given_id: str | None, asked: Mapping[str, Any]) -> dict[str, Any]:
    """The folder's record, if it is of the run to log into. Otherwise that of a run which has been sent nothing."""
    with suppress(Unreadable, KeyError, TypeError):
        sent = read_record(folder / _FILE)
        same_place = all(sent["asked"][name] == asked[name] for name in ("project", "entity"))
        if sent["id"] == given_id or (given_id is None and same_place and sent["is_ours"]):
            return sent
    nothing: dict[str, Any] = {
        "content": None,
        "parts": [],
        "epochs": {},
        "step": 0,
        "is_whole": False,
        "is_offline": False,
    }
    return {
        "format": FORMAT,
        "id": given_id or uuid4().hex[:8],
        "is_ours": not given_id,
        "asked": dict(asked),
        **nothing,
    }


def _note_offline(sent: Mapping[str, Any], folder: Path) -> None:
    if sent["is_offline"]:
        log.warning("The W&B run %s was logged offline. `wandb sync` uploads it from %s.", sent["id"], folder / "wandb")


def _start(settings: RunSettings, mode: str, folder: Path, run_id: str, stack: ExitStack) -> Any:
    """Our own run, offline if it cannot be online, or None. The stack ends wandb's service if this has started it."""
    global _ask_again
    options, under_agent = settings.wandb, bool(os.environ.get("WANDB_SWEEP_ID"))
    if mode == "offline":  # wandb reads these on import and in its service, before it sees any argument
        stack.enter_context(environment({"WANDB_MODE": mode, "WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}))
    with waiting("Loading Weights & Biases"):
        import wandb

    if _SERVICE not in os.environ:  # only its end completes an offline run's file
        stack.callback(lambda: None if wandb.run else wandb.teardown())
    waits: dict[str, Any] = dict.fromkeys(
        {"init_timeout", "finish_timeout"} & set(wandb.Settings.model_fields), _PATIENCE
    )
    for attempt in ("online", "offline") if mode == "online" and time.monotonic() > _ask_again else ("offline",):
        try:
            with waiting("Starting the Weights & Biases run"), foreign_call():
                return wandb.init(
                    mode=attempt,
                    id=run_id,
                    resume="allow" if attempt == "online" and not under_agent else None,
                    project=None if under_agent else options.project,
                    entity=None if under_agent else options.entity,
                    group=options.group,
                    name=options.name or folder.resolve().name,
                    tags=options.tags or None,
                    dir=folder,
                    # The agent locks its own keys, such as `data`, so a group of that name would be lost.
                    config=flatten(settings.plain(), RunSettings) if under_agent else settings.plain(),
                    reinit="create_new",
                    settings=wandb.Settings(console="off", quiet=True, **waits),
                )
        except ForeignError as error:
            if attempt == "online":
                _ask_again = time.monotonic() + _OUTAGE
                log.warning("W&B cannot be reached (%s), so this is logged offline, for `wandb sync`.", error)
            else:
                log.warning("W&B could not start (%s), so the work goes on without it.", error)
    return None
