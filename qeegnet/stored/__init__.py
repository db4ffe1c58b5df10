"""What is on disk: checkpoints, run folders and the other commands' records.

Every file carries a format number. `upgrade` brings an older one up to date as it is read, and nothing else knows
of releases.
"""

import json
from pathlib import Path
from typing import Any

from qeegnet import __version__
from qeegnet.errors import InputError, first_line

FORMAT = 2
SPLIT_RULES = 2  # rises whenever splits keep more trials together, so that a run's earlier folds are checked


class Unreadable(InputError):
    """A stored file is missing, cut short, or none of ours."""


def require_known_format(content: dict[str, Any], path: Path) -> None:
    if content["format"] > FORMAT:
        raise InputError(
            f"{path} has the newer format {content['format']}, and qeegnet {__version__} reads up to {FORMAT}. "
            "Upgrade qeegnet."
        )


def read_record(path: Path) -> dict[str, Any]:
    """One of our JSON files, in the format that it was written in."""
    try:
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict) or not isinstance(content.get("format"), int):
            raise ValueError("it has no format number")
    except (OSError, ValueError) as error:
        raise Unreadable(f"{path} cannot be read ({first_line(error)}). Remove it, or choose another folder.") from None
    require_known_format(content, path)
    return content
