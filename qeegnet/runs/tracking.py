"""Weights & Biases: one W&B run for the whole run, each fold's curves under its own prefix."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qeegnet.csv_files import read_csv
from qeegnet.environment import environment
from qeegnet.errors import InputError, first_line
from qeegnet.messages import waiting
from qeegnet.runs.results import summarise
from qeegnet.runs.settings import RunSettings
from qeegnet.settings.values import flatten
from qeegnet.stored.results import RunRecord

_open_runs: list[str] = []


class Tracker:
    """Does nothing without a W&B run."""

    def __init__(self, run: Any = None, checkpoints: bool = False) -> None:
        self.run, self.checkpoints = run, checkpoints
        self.prefixes: set[str] = set()
        self.failed = False

    def log_epoch(self, prefix: str, metrics: Mapping[str, float]) -> None:
        if self.run is None:
            return
        if prefix not in self.prefixes:
            self.prefixes.add(prefix)
            self.run.define_metric(f"{prefix}/*", step_metric=f"{prefix}/epoch")
        self.run.log({f"{prefix}/{name}": value for name, value in metrics.items() if name != "stage"})

    def log_report(self, folder: Path, images: Mapping[str, Any]) -> None:
        """The page, each figure as a PIL image, and each table."""
        if self.run is None:
            return
        import wandb

        content: dict[str, Any] = {f"figures/{name}": wandb.Image(image) for name, image in images.items()}
        for path in sorted(folder.glob("tables/*.csv")):
            rows = read_csv(path)
            content[f"tables/{path.stem}"] = wandb.Table(list(rows[0]), [list(row.values()) for row in rows])
        self.run.log(content | {"report": wandb.Html((folder / "report.html").read_text("utf-8"), inject=False)})

    def log_results(self, results: RunRecord, folder: Path) -> None:
        """The means only of a complete run: over the folds that survived, they could win a sweep."""
        self.failed = any(fold["reason"] for fold in results["missing"])
        if self.run is None or not results["complete"]:
            return
        parts = {"val": summarise(results["folds"], "val"), "test": results["summary"], "majority": results["majority"]}
        means = {
            f"{part}/{metric}": spread["mean"] for part, summary in parts.items() for metric, spread in summary.items()
        }
        self.run.log({name: mean for name, mean in means.items() if mean is not None})
        self.run.summary.update(
            means | {f"test_std/{name}": spread["std"] for name, spread in results["summary"].items()}
        )
        if self.checkpoints and results["folds"]:
            import wandb

            artifact = wandb.Artifact(f"checkpoints-{self.run.id}", type="model")
            for fold in results["folds"]:
                artifact.add_file(str(folder / fold["checkpoint"]), fold["checkpoint"])
            self.run.log_artifact(artifact)


@contextmanager
def tracking(settings: RunSettings, folder: Path) -> Iterator[Tracker]:
    options = settings.wandb
    if sweep := os.environ.get("WANDB_SWEEP_ID"):  # started by `wandb agent`, which has made the run's id and project
        modes = {"offline": "offline", "dryrun": "offline", "disabled": "disabled"}
        mode = modes.get(os.environ.get("WANDB_MODE", "").lower(), "online")
        options = options.with_changes(mode=mode if options.mode == "disabled" else options.mode)
    if options.mode == "disabled":
        yield Tracker()
        return
    # wandb reads these on import and in its service process, before it sees any argument.
    quiet = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
    with environment(quiet if options.mode == "offline" else {}):
        with waiting("Loading Weights & Biases"):
            import wandb

        try:
            run = wandb.init(
                mode=options.mode,
                project=None if sweep else options.project,
                entity=None if sweep else options.entity,
                group=options.group,
                name=folder.resolve().name,
                dir=folder,
                # The agent locks its own keys, such as `data`, so a group of that name would be lost.
                config=flatten(settings.plain(), RunSettings) if sweep else settings.plain(),
                reinit="create_new",
                settings=wandb.Settings(console="off", quiet=True),
            )
        except wandb.errors.Error as error:
            raise InputError(
                f"wandb.mode={options.mode} could not start ({first_line(error)}). "
                "Run `wandb login` and check the network, or use wandb.mode=offline."
            ) from None
        _open_runs.append(run.id)
        tracker = Tracker(run, options.checkpoints)
        try:
            yield tracker
        finally:
            with waiting("Finishing the Weights & Biases run"):
                run.finish(exit_code=int(tracker.failed or sys.exc_info()[0] is not None))
            _open_runs.remove(run.id)
            if not _open_runs and wandb.run is None:
                wandb.teardown()  # only then is an offline run's file complete
