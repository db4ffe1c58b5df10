"""Fetches files through pooch, which keeps none until it is whole."""

import logging
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qeegnet.errors import InputError, first_line, listing

log = logging.getLogger("qeegnet")

USER_AGENT = "qeegnet (EEG research software)"  # some hosts refuse the one that requests sends
ATTEMPTS = 3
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
    """A file that is in place is used as it is. A transfer that breaks is tried again; an absent network is not."""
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
                if not passing or attempt == ATTEMPTS - 1:
                    break
                time.sleep(0.5 * 2**attempt)
    finally:
        pooch.get_logger().setLevel(level)
    raise DownloadError(url, [path], reason)


def _diagnose(error: Exception) -> tuple[str, bool]:
    """What went wrong, and whether it may pass."""
    import requests
    import urllib3

    if isinstance(error, requests.HTTPError) and error.response is not None:
        status = error.response.status_code
        return f"the server answers {status}", status >= 500 or status == 429
    if isinstance(error, requests.exceptions.SSLError):
        return "the server's certificate cannot be verified", False
    if error.args and isinstance(error.args[0], urllib3.exceptions.MaxRetryError):
        return "there is no connection", False
    if isinstance(error, requests.RequestException):
        return "the transfer broke off", True
    is_mismatch = type(error) is ValueError  # which is how pooch refuses a download's checksum
    return ("its checksum is wrong", True) if is_mismatch else (first_line(error), False)
