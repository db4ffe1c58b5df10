"""Names for files and folders, made from text that the user chose."""

import hashlib
from urllib.parse import quote


def safe_name(name: str) -> str:
    """One short part of a path, whatever a subject or a model is called."""
    name = quote(name, safe="=")
    return name if len(name) <= 100 else f"{name[:80]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"
