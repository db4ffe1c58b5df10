"""From a request to the settings that really run."""

import logging

from qeegnet.data.sources import completed
from qeegnet.models.settings import model_for
from qeegnet.runs.compose import RunRequest
from qeegnet.runs.settings import RunSettings
from qeegnet.runs.transfer import inherit
from qeegnet.training.checks import applicable

log = logging.getLogger("qeegnet")


def resolve_settings(request: RunRequest, said: set[str] | None = None) -> RunSettings:
    """With what the dataset and `init_from` bring filled in, and without what the recipe's parts cannot take.

    Each value that gives way gets a note, unless it is in `said`, which remembers them.
    """
    notes: list[str] = []
    settings = inherit(request.compose(notes))
    settings = settings.with_changes(data=completed(settings.data))
    if not model_for(settings.model).uses("recipe"):
        return settings
    settings = settings.with_changes(recipe=applicable(settings.recipe, notes))
    said = set() if said is None else said
    for note in notes:
        if note not in said:
            log.warning(note)
            said.add(note)
    return settings
