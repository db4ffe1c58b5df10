"""The command line: parse, call, print."""

from qeegnet.cli.entry import main

__all__ = ["main"]
