"""The settings of a run, from the command line's words and from keywords."""

from collections.abc import Iterable
from typing import Any

from qeegnet.runs.settings import RunSettings
from qeegnet.settings.request import Request

RunRequest = Request[RunSettings]


def run_request(words: Iterable[Any] = (), **keywords: Any) -> RunRequest:
    """Keywords are shaped as in a settings file, and overrule the words."""
    return Request(RunSettings).with_words(words).with_values(keywords)


def compose(words: Iterable[Any] = (), **keywords: Any) -> RunSettings:
    return run_request(words, **keywords).compose()
