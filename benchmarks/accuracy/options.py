"""The command line that these scripts share."""

import argparse
from collections.abc import Callable
from pathlib import Path

from benchmarks.timing import start


def parse_options(
    description: str | None, extend: Callable[[argparse.ArgumentParser], object] = id
) -> argparse.Namespace:
    """Call it before importing NumPy or torch."""

    def add_options(parser: argparse.ArgumentParser) -> None:
        parser.add_argument("folder", type=Path, help="holds the recordings of docs/accuracy.md")
        parser.add_argument("--out", type=Path, default=Path("checkpoints/accuracy"), help="the same one resumes")
        extend(parser)

    return start(description, add_options)
