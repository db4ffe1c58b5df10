"""Prints each lower bound of pyproject.toml as an exact version: the constraints of `make test-oldest`."""

import re
import tomllib
from pathlib import Path


def lower_bounds() -> dict[str, str]:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    matches = (re.match(r"([\w-]+)>=([\d.]+)", line) for line in [*project["dependencies"], *extras])
    return {match[1]: match[2] for match in matches if match}


if __name__ == "__main__":
    for name, version in lower_bounds().items():
        print(f"{name}=={version}")
