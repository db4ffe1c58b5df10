"""One setting of EEGNet for all tasks, by a search on their tuning parts:

python -m benchmarks.accuracy.tune_eegnet FOLDER
"""

import tempfile
from functools import partial
from typing import Any

from benchmarks.accuracy.options import parse_options
from benchmarks.accuracy.tasks import seven_tasks

SPACE: dict[str, list[Any]] = {  # the first of each is the default
    "model.eegnet.n_filters": [8, 4, 16],
    "model.eegnet.depth": [2, 1],
    "model.eegnet.kernel_length": [64, 32, 96],
    "model.eegnet.dropout": [0.25, 0.1, 0.5],
    "recipe.lr": [0.003, 0.001, 0.01],
    "recipe.epochs": [100, 50],
    "recipe.batch_size": [32, 16],
    "recipe.recombine": [1, 0.5, 0],
    "recipe.segments": [8, 4, 2],
    "recipe.label_smoothing": [0.1, 0],
}


def mean_score(trial: Any, tasks: dict[str, Any]) -> float:
    from qeegnet import train

    words = [f"{name}={trial.suggest_categorical(name, values)}" for name, values in SPACE.items()]
    scores = []
    for task in tasks.values():
        with tempfile.TemporaryDirectory() as out:
            quiet = {"report": False, "progress": False}
            results = train("model=eegnet", *words, jobs=1, out=out, **quiet, **task.settings("tuning"))
        scores.append(results["summary"][task.metric]["mean"])
    trial.set_user_attr("scores", scores)
    return sum(scores) / len(scores)


def main() -> None:
    options = parse_options(__doc__, lambda parser: parser.add_argument("--trials", type=int, default=30))
    import optuna

    tasks = seven_tasks(options.folder, options.out)
    study = optuna.create_study(
        storage=f"sqlite:///{options.out / 'eegnet.db'}",
        sampler=optuna.samplers.TPESampler(seed=0),
        study_name="eegnet",
        direction="maximize",
        load_if_exists=True,
    )
    study.enqueue_trial({name: values[0] for name, values in SPACE.items()}, skip_if_exists=True)
    n_done = len(study.get_trials(states=[optuna.trial.TrialState.COMPLETE]))
    study.optimize(partial(mean_score, tasks=tasks), n_trials=options.trials - n_done)
    print(f"{study.best_value:.3f}", study.best_params)


if __name__ == "__main__":
    main()
