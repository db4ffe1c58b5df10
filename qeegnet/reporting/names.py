"""What a page calls the data, a subject and a fold."""

import re
from collections.abc import Sequence
from pathlib import Path

from qeegnet.data.settings import DataSettings

_SAYS_SUBJECT = re.compile(r"(subject|subj|sub|participant|patient)(?![a-z])", re.IGNORECASE)


def data_name(data: DataSettings) -> str:
    """Of files, only the last part of their path, since a page is often passed on."""
    if data.preset == "files":
        return Path(data.path or data.manifest or "").name or "files"
    return data.name or data.preset


def subject_name(subject: str) -> str:
    """Such as "subject 1". An id that has the word already, as "subject1" and "sub-01" do, stands alone."""
    return subject if _SAYS_SUBJECT.match(subject) else f"subject {subject}"


def fold_name(fold: str) -> str:
    """The fold "subject-subject1" is just "subject1"."""
    subject = fold.removeprefix("subject-")
    return subject if _SAYS_SUBJECT.match(subject) else fold


def short_names(settings: Sequence[str]) -> list[str]:
    """Each setting by the end of its name, unless another ends alike."""
    ends = [name.removesuffix(".preset").rpartition(".")[2] for name in settings]
    return [end if ends.count(end) == 1 else name for name, end in zip(settings, ends, strict=True)]
