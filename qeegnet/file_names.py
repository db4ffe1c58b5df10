"""Names for files and folders, made from text that the user chose."""

import hashlib
from collections.abc import Collection
from pathlib import Path
from urllib.parse import quote


def safe_name(name: str) -> str:
    """One short part of a path, whatever a subject or a model is called."""
    name = quote(name, safe="=")
    return name if len(name) <= 100 else f"{name[:80]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def path_for_each(path: Path, names: Collection[str]) -> dict[str, Path]:
    """`path` itself for one thing. For several, each one's name comes before the ending."""
    if len(names) == 1:
        return dict.fromkeys(names, path)
    return {
        name: path.with_name(".".join([path.stem, *map(safe_name, name.split("."))]) + path.suffix) for name in names
    }
