"""The user's callbacks and logger, carried through all the folds and stages of a run."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.callbacks import DeviceStatsMonitor, LearningRateMonitor
from lightning.pytorch.loggers import Logger

from qeegnet.errors import InputError


@dataclass(frozen=True)
class Observers:
    callbacks: Sequence[Callback] = ()
    loggers: Sequence[Logger] = ()

    @classmethod
    def of(cls, callbacks: Any, logger: Any) -> "Observers":
        """From what a Trainer takes: one, several or none of each."""
        observers = cls(_as_list(callbacks, Callback, "callbacks"), _as_list(logger, Logger, "logger"))
        for callback in () if observers.loggers else observers.callbacks:
            if isinstance(callback, LearningRateMonitor | DeviceStatsMonitor):
                raise InputError(
                    f"{type(callback).__name__} writes to a logger. Add one, such as logger=CSVLogger('logs')."
                )
        return observers

    @contextmanager
    def watching(self, settings: Mapping[str, Any]) -> Iterator[None]:
        """Round a whole run: the loggers get its settings first, and hear how it ended."""
        for logger in self.loggers:
            logger.log_hyperparams(dict(settings))
        status = "failed"
        try:
            yield
            status = "success"
        finally:
            for logger in self.loggers:
                logger.finalize(status)

    def for_fold(self, prefix: str) -> "Observers":
        return replace(self, loggers=[_FoldLogger(logger, prefix) for logger in self.loggers])

    def log_test(self, scores: Mapping[str, float | None]) -> None:
        for logger in self.loggers if scores else ():
            logger.log_metrics({f"test_{name}": value for name, value in scores.items() if value is not None})

    def callbacks_for_stage(self, validates: bool) -> list[Callback]:
        """A callback that keeps state, as `EarlyStopping` does, starts anew. Others are the user's very objects."""
        chosen = [callback for callback in self.callbacks if validates or not _watches_validation(callback)]
        return [copy.deepcopy(callback) if callback.state_dict() else callback for callback in chosen]

    def start_stage(self, epochs_before: int, steps_before: int) -> None:
        for logger in self.loggers:
            if isinstance(logger, _FoldLogger):
                logger.epochs_before, logger.steps_before = epochs_before, steps_before


def _as_list(given: Any, kind: type, keyword: str) -> list[Any]:
    items = list(given) if isinstance(given, list | tuple) else [given] if given else []
    for item in items:
        if not isinstance(item, kind):
            raise InputError(f"{keyword} takes instances of lightning.pytorch's {kind.__name__}, and not {item!r}.")
    return items


def _watches_validation(callback: Callback) -> bool:
    return str(getattr(callback, "monitor", "")).startswith("val_")


class _FoldLogger(Logger):
    """Passes one fold's metrics on under its prefix, with epochs and steps counted through its stages."""

    def __init__(self, logger: Logger, prefix: str) -> None:
        super().__init__()
        self.logger, self.prefix = logger, prefix
        self.epochs_before = self.steps_before = self.last_step = 0

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        named = {self.prefix + name: value for name, value in metrics.items() if name != "epoch"}
        if "epoch" in metrics:
            named["epoch"] = metrics["epoch"] + self.epochs_before
        if step is not None:
            self.last_step = step + self.steps_before
        self.logger.log_metrics(named, self.last_step)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The run logs all its settings once, in place of each stage's."""

    def save(self) -> None:
        self.logger.save()

    @property
    def name(self) -> str | None:
        return self.logger.name

    @property
    def version(self) -> int | str | None:
        return self.logger.version

    @property
    def save_dir(self) -> str | None:
        return self.logger.save_dir

    @property
    def log_dir(self) -> str | None:
        return self.logger.log_dir

    def __getattr__(self, name: str) -> Any:
        """Such as `experiment`, or `log_image`, for a callback to use."""
        if name == "logger":  # while it is being copied
            raise AttributeError(name)
        return getattr(self.logger, name)
