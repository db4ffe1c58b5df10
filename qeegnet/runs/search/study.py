"""The study on disk, which any number of workers share.

Optuna's journal has no heartbeat. Here a worker holds a file lock for as long as it runs a trial.
A running trial whose lock is free has lost its worker, and the next one to ask takes it over.
"""

import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import optuna
from filelock import FileLock, Timeout
from optuna.distributions import CategoricalDistribution, IntDistribution
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.trial import TrialState

from qeegnet.csv_files import write_csv
from qeegnet.errors import InputError, RunError, memory_explained
from qeegnet.runs.search import space
from qeegnet.runs.search.settings import SweepSettings

_MOST_ATTEMPTS = 3  # a trial that keeps killing its worker must not stall the sweep


class _JournalLock:
    """Unlike Optuna's own, it is free the moment its holder dies. It also mends a last line cut off by a full disk."""

    def __init__(self, journal: Path) -> None:
        self.journal, self.lock = journal, FileLock(journal.with_name(".journal.lock"))

    def acquire(self) -> bool:
        self.lock.acquire()
        with self.journal.open("rb+") as file:
            if file.seek(0, os.SEEK_END) and (file.seek(-1, os.SEEK_END), file.read())[1] != b"\n":
                file.truncate(self.journal.read_bytes().rfind(b"\n") + 1)
        return True

    def release(self) -> None:
        self.lock.release()


def _suggest(trial: optuna.Trial, name: str, distribution: Any) -> None:
    if isinstance(distribution, CategoricalDistribution):
        trial.suggest_categorical(name, distribution.choices)
    else:
        suggest: Any = trial.suggest_int if isinstance(distribution, IntDistribution) else trial.suggest_float
        suggest(name, distribution.low, distribution.high, step=distribution.step, log=distribution.log)


@contextmanager
def quiet() -> Iterator[None]:
    """A search reports trials, not their folds."""
    log = logging.getLogger("qeegnet")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def lags_behind(trial: optuna.Trial, value: float, n_folds: int) -> bool:
    """Whether to prune a trial whose first folds have this mean."""
    with warnings.catch_warnings(action="ignore"):  # a trial that was taken over reports a step twice
        trial.report(value, n_folds)
    return trial.should_prune()


def best_of(trials: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    """Of equally good ones, the first."""
    return max((one for one in trials if one["state"] == "complete"), key=lambda one: one["value"], default=None)


class SharedStudy:
    def __init__(self, folder: Path, sweep: SweepSettings) -> None:
        optuna.logging.set_verbosity(logging.ERROR)
        self.folder, self.sweep, self.turn = folder, sweep, FileLock(folder / ".turn.lock")
        self.notes: set[str] = set()  # about the best settings, so that each is said once
        self.grid = space.grid(sweep) if sweep.sampler == "grid" else None
        self.n_trials = space.n_trials(sweep)
        journal = folder / "study.journal"
        self.storage = JournalStorage(JournalFileBackend(str(journal), _JournalLock(journal)))  # type: ignore[arg-type]
        pruner = optuna.pruners.MedianPruner() if sweep.prune else optuna.pruners.NopPruner()
        with self.turn:
            self.study = optuna.create_study(
                storage=self.storage, study_name="sweep", direction="maximize", pruner=pruner, load_if_exists=True
            )

    def trial_folder(self, number: int) -> Path:
        return self.folder / "trials" / f"{number:04}"

    def work(self, score: Callable[[optuna.Trial], float | None], after_trial: Callable[[], None]) -> None:
        """Run trials until none is left. `score` gives None for one that it has pruned."""
        while True:
            with self._next_trial() as trial:
                if trial is None:
                    return after_trial()
                try:
                    with quiet(), memory_explained():
                        value = score(trial)
                    self._end(trial, TrialState.PRUNED if value is None else TrialState.COMPLETE, value)
                except (InputError, RunError) as error:
                    self._end(trial, TrialState.FAIL, reason=str(error))
            after_trial()

    @contextmanager
    def _next_trial(self) -> Iterator[optuna.Trial | None]:
        """An orphaned trial, or a new one, or None when there are enough. It is the caller's until the block ends."""
        with self.turn:
            trial, lock = self._adopt() or self._ask() or (None, None)
        try:
            yield trial
        except KeyboardInterrupt:
            if trial is not None:  # a clean stop is no sign of a deadly trial
                trial.set_user_attr("attempts", 0)
            raise
        finally:
            if lock is not None:
                lock.release()

    def _claim(self, number: int) -> FileLock | None:
        (self.folder / "trials").mkdir(exist_ok=True)
        lock = FileLock(self.folder / "trials" / f".{number:04}.lock")
        with suppress(Timeout):
            lock.acquire(timeout=0)
        return lock if lock.is_locked else None

    def _adopt(self) -> tuple[optuna.Trial, FileLock | None] | None:
        for stored in self.study.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
            if (lock := self._claim(stored.number)) is None:
                continue
            self.study.sampler = space.sampler_for(self.sweep, stored.number)
            study_id = self.storage.get_study_id_from_name(self.study.study_name)
            trial_id = self.storage.get_trial_id_from_study_id_trial_number(study_id, stored.number)
            trial = optuna.Trial(self.study, trial_id)
            if trial.user_attrs.get("attempts", 0) < _MOST_ATTEMPTS:
                return self._start(trial), lock
            self._end(
                trial, TrialState.FAIL, reason=f"its worker died {_MOST_ATTEMPTS} times, perhaps for lack of memory."
            )
            lock.release()
        return None

    def _ask(self) -> tuple[optuna.Trial, FileLock | None] | None:
        started = self.study.get_trials(deepcopy=False)
        number = sum(trial.state != TrialState.WAITING for trial in started)
        if number >= self.n_trials:
            return None
        if self.grid and number == len(started):
            self.study.enqueue_trial(self.grid[number])
        self.study.sampler = space.sampler_for(self.sweep, number)
        return self._start(self.study.ask()), self._claim(number)

    def _start(self, trial: optuna.Trial) -> optuna.Trial:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for name, distribution in space.distributions(self.sweep).items():
                _suggest(trial, name, distribution)  # which keeps a value that the trial already has
        trial.set_user_attr("attempts", trial.user_attrs.get("attempts", 0) + 1)
        return trial

    def _end(
        self, trial: optuna.Trial, state: TrialState, value: float | None = None, reason: str | None = None
    ) -> None:
        if reason:
            trial.set_user_attr("reason", reason)
        self.study.tell(trial, value, state)

    def write_table(self) -> None:
        rows = [
            {name: trial[name] for name in ("number", "state", "value")}
            | {name: trial["parameters"].get(name) for name in self.sweep.space}
            | {name: trial[name] for name in ("seconds", "reason")}
            for trial in self.trials()
        ]
        if rows:
            write_csv(self.folder / "trials.csv", rows)

    def trials(self) -> list[dict[str, Any]]:
        states = {TrialState.COMPLETE: "complete", TrialState.PRUNED: "pruned", TrialState.FAIL: "failed"}
        return [
            {
                "number": trial.number,
                "state": states.get(trial.state, "running"),
                "value": trial.value,
                "parameters": trial.params,
                "seconds": trial.duration and round(trial.duration.total_seconds(), 1),
                "reason": trial.user_attrs.get("reason"),
            }
            for trial in self.study.get_trials(deepcopy=False)
        ]

    def importance(self) -> dict[str, float]:
        """Empty until a few trials have differed."""
        with warnings.catch_warnings(), suppress(ValueError, RuntimeError, ZeroDivisionError):
            warnings.simplefilter("ignore")
            if sum(trial["state"] == "complete" for trial in self.trials()) >= 4:
                shares = optuna.importance.get_param_importances(
                    self.study, evaluator=optuna.importance.FanovaImportanceEvaluator(seed=0)
                )
                return {name: float(share) for name, share in shares.items() if share == share}
        return {}
