"""The table of file formats, by suffix."""

from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from qeegnet.data.questions import DeadEnd
from qeegnet.errors import InputError


class Kind(IntEnum):
    """How surely a suffix means a recording. Of the files in a folder, only those of the surest kind are read."""

    COMMON = 0
    OTHER_EEG = 1
    TEXT = 2
    VAGUE = 3


class Format(NamedTuple):
    """`reader` and `subjects` are named as `module:function`, so that their libraries are imported only when used."""

    reader: str
    kind: Kind
    subjects: str | None = None  # lists the subjects that are named inside a file


def _table(kind: Kind) -> Format:
    return Format("delimited:read_delimited", kind, "delimited:table_subjects")


TEXT = (".csv", ".tsv", ".txt")
FORMATS = {
    ".npz": Format("numpy_files:read_npz", Kind.COMMON, "numpy_files:npz_subjects"),
    **dict.fromkeys([".edf", ".bdf", ".gdf"], Format("edf:read_edf", Kind.COMMON)),
    **dict.fromkeys([".fif", ".fif.gz"], Format("native:read_fif", Kind.COMMON, "native:fif_subjects")),
    ".vhdr": Format("native:read_brainvision", Kind.COMMON),
    ".set": Format("eeglab:read_eeglab", Kind.COMMON),
    ".mat": Format("matlab:read_matlab", Kind.COMMON, "matlab:matlab_subjects"),
    **dict.fromkeys(TEXT, _table(Kind.TEXT)),
    ".ahdr": Format("native:read_brainvision", Kind.OTHER_EEG),
    **dict.fromkeys([".xdf", ".xdfz", ".xdf.gz"], Format("xdf:read_xdf", Kind.OTHER_EEG)),
    ".npy": Format("numpy_files:read_npy", Kind.OTHER_EEG, "numpy_files:npy_subjects"),
    **dict.fromkeys([".xlsx", ".arff", ".parquet", ".gz", ".zip"], _table(Kind.VAGUE)),
    **dict.fromkeys([".h5", ".hdf5"], Format("hdf5:read_hdf5", Kind.VAGUE)),
    **dict.fromkeys(
        [".cnt", ".mff", ".cdt", ".nedf", ".lay", ".nxe", ".mefd", ".ns3", ".ds", ".sqd", ".con"],
        Format("vendors:read_vendor", Kind.OTHER_EEG),
    ),
    **dict.fromkeys(
        [".raw", ".eeg", ".dat", ".data", ".bin", ".snirf", ".hdr", ".asc"], Format("vendors:read_vendor", Kind.VAGUE)
    ),
}
FOLDERS = (".mff", ".mefd", ".ds")  # recordings that are folders

# Parts of a recording, and the suffixes that its main file may have.
_PARTS = {
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
    ".fdt": (".set",),
    ".dat": (".vhdr", ".lay"),
    **dict.fromkeys([".dap", ".rs3", ".cef"], (".dat", "")),
    ".dpa": ("",),
}
_PICKLES = (".pkl", ".pickle", ".p", ".joblib", ".pt", ".pth")
_CONVERSIONS = {
    ".easy": "Enobio's software also writes .nedf and .edf, which are read.",
    ".xls": "Save it as .xlsx or as CSV.",
    ".ods": "Save it as .xlsx or as CSV.",
}


def suffix_of(path: Path | str) -> str | None:
    name = str(path).lower()
    return next((suffix for suffix in FORMATS if name.endswith(suffix)), None)


def stem_of(path: Path) -> str:
    """A file's name without its format: `a` for `a.csv.gz`."""
    stem = Path(path.stem)
    return stem.stem if path.suffix.lower() in (".gz", ".zip") and suffix_of(stem) else stem.name


def is_folder_recording(path: Path) -> bool:
    return path.suffix.lower() in FOLDERS and path.is_dir()


def main_file(path: Path) -> Path | None:
    """The file that opens the recording of which `path` is only a part."""
    mains = (path.with_suffix(suffix) for suffix in _PARTS.get(path.suffix.lower(), ()))
    return next((main for main in mains if main.is_file()), None)


def format_of(path: Path, name: str) -> Format:
    if main := main_file(path):
        raise InputError(f"{name} is only a part of a recording. Name {main.name}.")
    if is_pickle(path):
        raise DeadEnd(f"{name} is a Python pickle, which can run any code when it is opened, so qeegnet never does.")
    if (suffix := suffix_of(path)) is None:
        raise DeadEnd(f"{name} is of no known format. {_CONVERSIONS.get(path.suffix.lower(), '')}".strip())
    inner = FORMATS.get(suffix_of(path.stem) or "")
    if suffix in (".gz", ".zip") and inner and inner.kind != Kind.TEXT:
        raise InputError(f"{name} is compressed, which only tables, FIF and XDF may be. Unpack it.")
    return FORMATS[suffix]


def is_pickle(path: Path) -> bool:
    if path.suffix.lower() in (".dat", ".data", ".bin") and not path.with_suffix(".dap").exists():
        with path.open("rb") as file:
            return file.read(2) in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05", b"(d")
    return path.suffix.lower() in _PICKLES
