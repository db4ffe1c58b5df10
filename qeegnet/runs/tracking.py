"""Weights & Biases: one W&B run for the whole run, each fold's curves under its own prefix."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qeegnet.environment import environment
from qeegnet.errors import InputError, first_line
from qeegnet.runs.folder import Results, summarise
from qeegnet.runs.settings import RunSettings


class Tracker:
    """Does nothing without a W&B run."""

    def __init__(self, run: Any = None, checkpoints: bool = False) -> None:
        self.run, self.checkpoints = run, checkpoints
        self.prefixes: set[str] = set()

    def log_epoch(self, prefix: str, metrics: Mapping[str, float]) -> None:
        if self.run is None:
            return
        if prefix not in self.prefixes:
            self.prefixes.add(prefix)
            self.run.define_metric(f"{prefix}/*", step_metric=f"{prefix}/epoch")
        self.run.log({f"{prefix}/{name}": value for name, value in metrics.items()})

    def log_results(self, results: Results, folder: Path) -> None:
        if self.run is None:
            return
        means = {
            f"{part}/{metric}": spread["mean"]
            for part in ("val", "test", "majority")
            for metric, spread in summarise(results["folds"], part).items()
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
    if options.mode == "disabled":
        yield Tracker()
        return
    # wandb reads these on import and in its service process, before it sees any argument.
    quiet = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
    with environment(quiet if options.mode == "offline" else {}):
        import wandb

        try:
            run = wandb.init(
                mode=options.mode,
                project=options.project,
                entity=options.entity,
                group=options.group,
                name=folder.resolve().name,
                dir=folder,
                config=settings.plain(),
                reinit="create_new",
                settings=wandb.Settings(console="off", quiet=True),
            )
        except wandb.errors.Error as error:
            raise InputError(
                f"wandb.mode={options.mode} could not start ({first_line(error)}). "
                "Run `wandb login` and check the network, or use wandb.mode=offline."
            ) from None
        try:
            yield Tracker(run, options.checkpoints)
        finally:
            run.finish(exit_code=int(sys.exc_info()[0] is not None))
