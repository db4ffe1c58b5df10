"""Decoding of text files, however an editor or a spreadsheet saved them."""

import codecs
import unicodedata
from pathlib import Path

from qeegnet.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(path: Path, encoding: str | None = None, fix: str = "Save it as UTF-8.") -> str:
    """The text of a file, with "\\n" for every line end and plain spaces for no-break ones.

    Unicode is recognised. A legacy code page does not say which one it is, so it is read only
    when `encoding` names it, or when its one foreign character is the micro sign of a unit.
    """
    try:
        return decoded(path.read_bytes(), str(path), encoding, fix)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def decoded(content: bytes, name: str, encoding: str | None, fix: str) -> str:
    """As `read_text`, for the content of the file called `name`."""
    try:
        text = content.decode(_unicode_encoding(content) or encoding or "utf-8")
    except UnicodeDecodeError as error:
        if not content.replace(b"\xb5V", b"").isascii():
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(f"{name}, line {line}: this is not {error.encoding.upper()} text. {fix}") from None
        text = content.decode("latin-1")
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    return unicodedata.normalize("NFC", text)


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:200]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros):
            return encoding
    return None
