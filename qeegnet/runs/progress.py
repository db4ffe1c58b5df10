"""One progress display for a whole run: a bar on a terminal, plain lines elsewhere."""

import logging
import time
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any, Self

from rich import progress
from rich.console import Console, RenderableType
from rich.text import Text

from qeegnet.messages import printable

log = logging.getLogger("qeegnet")

_SECONDS_BETWEEN_LINES = 10


class _Bar(progress.Progress):
    """What is being done goes on lines below the bar, so that no name can crowd it out."""

    def get_renderables(self) -> Iterator[RenderableType]:
        yield self.make_tasks_table(self.tasks)
        for task in self.tasks:
            yield Text(task.description, no_wrap=True, overflow="ellipsis")


class Progress:
    """Counts jobs, which are called `noun`. With `shows_balanced`, balanced accuracy stands beside each accuracy."""

    def __init__(self, n_jobs: int, n_done: int, noun: str = "folds", shows_balanced: bool = False) -> None:
        self.n_jobs, self.n_done, self.shows_balanced = n_jobs, n_done, shows_balanced
        self.running: dict[str, float] = {}  # the share of each job that is done
        self.last_line = self.started = time.monotonic()
        self.n_done_earlier = n_done
        console = Console(stderr=True)
        self.is_drawn = console.is_interactive and log.isEnabledFor(logging.INFO)
        self.bar = _Bar(
            progress.BarColumn(min(30, console.width // 3)),
            progress.TaskProgressColumn(),
            progress.TextColumn(f" {{task.fields[n_done]}}/{n_jobs} {noun} "),
            progress.TimeElapsedColumn(),
            progress.TextColumn("gone{task.fields[left]}"),
            console=console,
            transient=True,
            refresh_per_second=4,
            disable=not self.is_drawn,
        )
        self.task = self.bar.add_task("starting", total=n_jobs, completed=n_done, n_done=n_done, left="")

    def __enter__(self) -> Self:
        self.started = time.monotonic()
        if self.is_drawn:
            self.bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self.is_drawn:
            self.bar.stop()

    def working_on(self, what: str) -> None:
        self.bar.update(self.task, description=printable(what))

    def epoch(self, key: str, metrics: Mapping[str, float], n_epochs: int) -> None:
        self.running[key] = min(metrics["epoch"] / n_epochs, 1)  # a search may have chosen more
        names = ["train_loss", "val_accuracy"]
        if self.shows_balanced:
            names.append("val_balanced_accuracy")
        shown = [f"{name} {metrics[name]:.3f}" for name in names if name in metrics]
        state = "  ".join([f"epoch {metrics['epoch']:.0f}/{n_epochs}", *shown])
        self.working_on(f"{key}\n{state}")
        self._advance()
        if not self.is_drawn and time.monotonic() - self.last_line > _SECONDS_BETWEEN_LINES:
            self._say(f"{key}  {state}")

    def finished(self, key: str, result: Mapping[str, Any]) -> None:
        part = "test" if result["test"].get("accuracy") is not None else "val"
        scores = f"{part} accuracy {result[part]['accuracy'] or 0:.3f}"
        if self.shows_balanced and (balanced := result[part].get("balanced_accuracy")) is not None:
            scores += f", balanced {balanced:.3f}"
        self.ended(key, f"{key}: {scores} ({result['seconds']:.1f}s)")

    def ended(self, key: str, line: str) -> None:
        """Count a job, however it ended, and say so."""
        self.running.pop(key, None)
        self.n_done += 1
        self._advance()
        self._say(f"[{self.n_done}/{self.n_jobs}] {line}")

    def _advance(self) -> None:
        """The time left goes by the pace since the start, as workers report in bursts."""
        done, left = self.n_done + sum(self.running.values()), ""
        if done > self.n_done_earlier:
            pace = (time.monotonic() - self.started) / (done - self.n_done_earlier)
            left = f", about {timedelta(seconds=round(pace * max(self.n_jobs - done, 0)))} left"
        self.bar.update(self.task, completed=done, n_done=self.n_done, left=left)

    def _say(self, line: str) -> None:
        self.last_line = time.monotonic()
        log.info(line)
