"""One progress display for a whole run: a bar on a terminal, plain lines elsewhere."""

import logging
import time
from collections.abc import Mapping
from typing import Any, Self

from rich import progress
from rich.console import Console

log = logging.getLogger("qeegnet")

_SECONDS_BETWEEN_LINES = 10


class Progress:
    def __init__(self, n_jobs: int, n_done: int) -> None:
        self.n_jobs, self.n_done = n_jobs, n_done
        self.running: dict[str, float] = {}  # the share of each job that is done
        self.last_line = time.monotonic()
        console = Console(stderr=True)
        self.bar = progress.Progress(
            progress.BarColumn(20),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=console,
            transient=True,
            refresh_per_second=4,
            disable=not (console.is_interactive and log.isEnabledFor(logging.INFO)),
        )
        self.task = self.bar.add_task("starting", total=n_jobs, completed=n_done)

    def __enter__(self) -> Self:
        if not self.bar.disable:
            self.bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if not self.bar.disable:
            self.bar.stop()

    def epoch(self, key: str, metrics: Mapping[str, float], n_epochs: int) -> None:
        self.running[key] = metrics["epoch"] / n_epochs
        shown = [f"{name} {metrics[name]:.3f}" for name in ("train_loss", "val_accuracy") if name in metrics]
        line = "  ".join([key, f"epoch {metrics['epoch']:.0f}/{n_epochs}", *shown])
        self.bar.update(self.task, completed=self.n_done + sum(self.running.values()), description=line)
        if self.bar.disable and time.monotonic() - self.last_line > _SECONDS_BETWEEN_LINES:
            self._say(line)

    def finished(self, key: str, result: Mapping[str, Any]) -> None:
        part = "test" if result["test"].get("accuracy") is not None else "val"
        self._close(key)
        outcome = f"{part} accuracy {result[part]['accuracy'] or 0:.3f} ({result['seconds']:.1f} s)"
        self._say(f"[{self.n_done}/{self.n_jobs}] {key}: {outcome}")

    def failed(self, key: str, reason: str) -> None:
        self._close(key)
        log.info("[%d/%d] %s stopped: %s", self.n_done, self.n_jobs, key, reason)

    def _close(self, key: str) -> None:
        self.running.pop(key, None)
        self.n_done += 1
        self.bar.update(self.task, completed=self.n_done + sum(self.running.values()))

    def _say(self, line: str) -> None:
        self.last_line = time.monotonic()
        log.info(line)
