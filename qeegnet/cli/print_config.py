"""What `--print-config` prints for each command. It is what would run, and no recording is read."""

from collections.abc import Mapping, Sequence
from typing import Any

from qeegnet.messages import waiting
from qeegnet.runs.settings import RunSettings, resolve_settings, run_request
from qeegnet.schema import Settings
from qeegnet.settings.yaml_files import to_yaml


def of_run(words: Sequence[str]) -> None:
    _print(resolve_settings(run_request(words)).plain())


def of_comparison(models: Sequence[str], words: Sequence[str], controls: bool, vary: Sequence[str]) -> None:
    with waiting("Loading the libraries"):
        from qeegnet.workflows.arms import choose_settings, read_comparison

    arms, shared, options = read_comparison(models, words, {}, vary)
    _print(_comparison(choose_settings(arms, shared, controls, options.circuits)[0], options))


def of_study(name: str, words: list[str], only: Sequence[str]) -> None:
    with waiting("Loading the libraries"):
        from qeegnet.workflows.reproduce import read_request

    request = read_request(name, words, {}, only)
    _print({key: _comparison(request.settings_of(key), request.options) for key in request.shared})


def of_sweep(name: str, words: Sequence[str], trials: str | None) -> None:
    with waiting("Loading the libraries"):
        from qeegnet.workflows.sweep import read_sweep

    definition, request = read_sweep(name, words, {} if trials is None else {"sweep.trials": trials})
    _print({"sweep": definition.plain(), "settings": resolve_settings(request).plain()})


def of_prediction(paths: Sequence[str], pairs: Sequence[tuple[str, str]], allow_code: bool) -> None:
    from qeegnet.workflows.predict import prediction_settings

    _print(prediction_settings(paths, pairs, allow_code))


def _comparison(models: Mapping[str, RunSettings], options: Settings) -> dict[str, Any]:
    return {"compare": options.plain(), "models": {name: settings.plain() for name, settings in models.items()}}


def _print(values: dict[str, Any]) -> None:
    print(to_yaml(values), end="")
