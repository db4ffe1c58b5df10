"""Fetches files through pooch, which keeps none until it is whole."""

import logging
import os
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any

from qeegnet.errors import InputError, first_line, listing

log = logging.getLogger("qeegnet")

USER_AGENT = "qeegnet (EEG research software)"  # some hosts refuse the one that requests sends
ATTEMPTS = 5
FIRST_PAUSE, LONGEST_PAUSE = 0.5, 600  # seconds between attempts, which double unless the server names them
TIMEOUTS = (5, 60)  # seconds to connect, and between two pieces


class DownloadError(InputError):
    def __init__(self, url: str, paths: Sequence[Path], reason: str) -> None:
        self.url, self.paths, self.reason = url, list(paths), reason
        folder = Path(os.path.commonpath([path.parent for path in paths]))
        names = listing((path.relative_to(folder).as_posix() for path in paths), 8)
        super().__init__(
            f"{url} could not be downloaded ({reason}). Put {names} in {folder}, "
            "or name the folder that holds the dataset with data.path."
        )


def data_root() -> Path:
    """Where MNE and MOABB keep datasets. The user's MNE configuration is only read."""
    import mne

    return Path(os.environ.get("MNE_DATA") or mne.get_config("MNE_DATA") or "~/mne_data").expanduser()


def fetch(url: str, path: Path, checksum: str | None = None) -> Path:
    """A file that is in place is used as it is. A fault that may pass is tried again, after a pause."""
    if path.is_file():
        return path
    import pooch
    import requests

    log.info("Downloading %s", url)
    options: dict[str, Any] = {"timeout": TIMEOUTS, "headers": {"User-Agent": USER_AGENT}}
    if url.startswith(("ftp", "sftp")):
        options = {"timeout": TIMEOUTS[1]}
    downloader = type(pooch.downloaders.choose_downloader(url))(progressbar=sys.stderr.isatty(), **options)
    level = pooch.get_logger().level
    pooch.get_logger().setLevel(logging.WARNING)
    try:
        for attempt in range(ATTEMPTS):
            try:
                return Path(pooch.retrieve(url, checksum, path.name, path.parent, downloader=downloader))
            except (requests.RequestException, ValueError) as error:
                reason, passing = _diagnose(error)
                pause = max(FIRST_PAUSE * 2**attempt, _asked_to_wait(error))
                if pause > LONGEST_PAUSE:
                    reason += f", and asks to be left alone for {pause / 60:.0f} minutes"
                if not passing or pause > LONGEST_PAUSE or attempt == ATTEMPTS - 1:
                    break
                log.info("Trying again in %g s, as %s.", round(pause, 1), reason)
                time.sleep(pause)
    finally:
        pooch.get_logger().setLevel(level)
    raise DownloadError(url, [path], reason)


def _asked_to_wait(error: Exception) -> float:
    """The seconds of the server's `Retry-After`, which is a number or a date."""
    asked = getattr(getattr(error, "response", None), "headers", {}).get("Retry-After", "").strip()
    with suppress(ValueError):
        return int(asked) if asked.isdigit() else parsedate_to_datetime(asked).timestamp() - time.time()
    return 0


def _diagnose(error: Exception) -> tuple[str, bool]:
    """What went wrong, and whether it may pass."""
    import requests
    import urllib3

    if isinstance(error, requests.HTTPError) and error.response is not None:
        status = error.response.status_code
        return f"the server answers {status}", status >= 500 or status in (408, 429)
    if isinstance(error, requests.TooManyRedirects):
        return "the server redirects in a loop", False
    if isinstance(error, requests.exceptions.SSLError):
        return "the server's certificate cannot be verified", False
    if error.args and isinstance(error.args[0], urllib3.exceptions.MaxRetryError):
        cause = getattr(error.args[0].reason, "__cause__", None)
        is_unknown_host = isinstance(cause, socket.gaierror) and cause.errno != socket.EAI_AGAIN
        return "there is no connection", not is_unknown_host
    if isinstance(error, requests.RequestException):
        return "the transfer broke off", True
    is_mismatch = type(error) is ValueError  # which is how pooch refuses a download's checksum
    return ("its checksum is wrong", True) if is_mismatch else (first_line(error), False)
