"""A first version of data.reader for a file that we cannot read, filled in with its own variables and shapes."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from textwrap import dedent, indent
from typing import Any

import numpy as np

from qeegnet.data.questions import DeadEnd
from qeegnet.data.readers.formats import is_pickle
from qeegnet.data.readers.unpacking import require_bounded
from qeegnet.data.readers.variables import has_role
from qeegnet.errors import ForeignError, InputError, foreign_call

Code = tuple[str, str]  # its imports, and the body of its function
_MOST_VARIABLES = 12

# For each layout of a table: from `table` to the result. `names` is the column that names channels or trials.
TABLES = {
    "samples": """
        signals = table.select_dtypes("number")
        return {{"X": signals.to_numpy().T, "ch_names": list(map(str, signals.columns))}}""",
    "channels": """
        names = table.select_dtypes(exclude="number")
        X = table.select_dtypes("number").to_numpy()  # a row per channel
        return {{"X": X, "ch_names": names.iloc[:, 0] if names.shape[1] else None}}""",
    "trials": """
        labels = table.pop({names!a})
        X = table.select_dtypes("number").to_numpy()  # a row per trial
        return {{"X": X.reshape(len(X), 1, -1), "y": labels}}  # put the number of channels in place of 1""",
    "long": """
        table["sample"] = table.groupby({names!a}).cumcount()
        wide = table.pivot(index="sample", columns={names!a}, values={values!a})
        return {{"X": wide.to_numpy().T, "ch_names": list(map(str, wide.columns))}}""",
}


def with_starter(error: DeadEnd, path: Path) -> InputError:
    imports, body = _unknown(path)
    with suppress(ForeignError, InputError), foreign_call():  # a file that its own library cannot open stays unknown
        require_bounded(path, path.name)
        imports, body = _starter_for(path, error.layout)(path)
    code = f"{imports}\n\ndef read(path):\n{indent(dedent(body).strip(), '    ')}"
    return InputError(
        f"{error}\nTo read it in your own way, save this as reader.py, check it, and add data.reader=reader.py:read\n"
        f"X is in microvolts, as (channels, times) or as (trials, channels, times) with y.\n\n{code}"
    )


def _starter_for(path: Path, layout: str) -> Callable[[Path], Code]:
    with path.open("rb") as file:
        start = file.read(2**16)
    if is_pickle(path):
        return _pickle
    if path.suffix.lower() in (".mat", ".npz", ".npy", ".json") or start.startswith(b"\x89HDF"):
        return _arrays
    if re.search(rb"(?im)^@problemname", start):
        return _time_series
    is_table = b"\0" not in start or path.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".gz", ".zip")
    return (lambda path: _table(path, layout, start)) if is_table else _unknown


def _unknown(path: Path) -> Code:
    return (
        "import numpy as np",
        f"""
        # {path.name!a} has {path.stat().st_size:,} bytes. Put in their type, their offset and the number of channels.
        samples = np.fromfile(path, dtype="<i2", offset=0)
        return {{"X": samples.reshape(-1, 1).T}}""",
    )


def _pickle(path: Path) -> Code:
    return (
        "import pickle",
        """
        with open(path, "rb") as file:  # only for files that you trust
            content = pickle.load(file, encoding="latin1")
        if not isinstance(content, dict):
            return {"X": content}
        return {"X": content.get("X", content.get("data")), "y": content.get("y", content.get("labels"))}""",
    )


def _time_series(path: Path) -> Code:
    """The text format of the UEA and UCR archives."""
    return (
        "import numpy as np",
        """
        lines = [line.strip() for line in open(path)]
        rows = [line.split(":") for line in lines if line and line[0] not in "@#%"]  # channels, and then the label
        X = np.array([[channel.split(",") for channel in row[:-1]] for row in rows], float)
        return {"X": X, "y": [row[-1] for row in rows]}""",
    )


def _table(path: Path, layout: str, start: bytes) -> Code:
    import pandas as pd

    suffix = path.suffix.lower()
    function = (
        "read_parquet" if suffix == ".parquet" else "read_excel" if suffix in (".xlsx", ".xls", ".ods") else "read_csv"
    )
    options: dict[str, Any] = {"sep": None, "engine": "python"} if function == "read_csv" else {}
    if options and suffix not in (".gz", ".zip"):  # pandas may take any letter for the separator
        mark = max("\t;|,", key=lambda mark: start.count(mark.encode()) * (1 if mark == "," else 2))
        options = {"sep": mark if mark.encode() in start else r"\s+"}
    table = getattr(pd, function)(path, **options, **({"nrows": 500} if options else {}))
    is_numbers = pd.to_numeric(
        table.columns.astype(str).str.replace(r"(\.\d+)\.\d+$", r"\1", regex=True), "coerce"
    ).notna()
    if is_numbers.mean() >= 0.5 and function != "read_parquet" and list(map(str, table.columns[:2])) != ["0", "1"]:
        options["header"] = None
        table = getattr(pd, function)(path, **options, **({"nrows": 500} if "sep" in options else {}))
    columns, texts = table.columns.tolist(), table.select_dtypes(exclude="number").columns.tolist()
    labels = [name for name in columns if has_role(str(name), "y")] if layout == "trials" else []
    of_channels = [name for name in texts if table[name].nunique() > 1] if layout == "long" else []
    names = next(iter([*labels, *of_channels[-1:], *texts, columns[-1]]))
    values = next(reversed(table.select_dtypes("number").columns.tolist()), None)
    arguments = "".join(f", {name}={value!r}" for name, value in options.items())
    shown = ", ".join(map(ascii, columns[:_MOST_VARIABLES])) + ", ..." * (len(columns) > _MOST_VARIABLES)
    body = f"# Its {len(columns)} columns: {shown}\ntable = pd.{function}(path{arguments})"
    return "import pandas as pd", body + dedent(TABLES[layout].format(names=names, values=values))


def _arrays(path: Path) -> Code:
    """The largest array is taken for the signal."""
    if path.suffix.lower() == ".mat":
        from pymatreader import read_mat

        imports, opening, found = "from pymatreader import read_mat", "read_mat(path)", _shapes(read_mat(path))
    elif path.suffix.lower() == ".json":
        imports, opening, found = "import json", "json.loads(path.read_bytes())", _shapes(json.loads(path.read_bytes()))
    elif path.suffix.lower() == ".npy":
        imports, opening, found = "", "np.load(path, allow_pickle=True)  # only for files that you trust", {"": ()}
    elif path.suffix.lower() == ".npz":
        imports, opening, found = (
            "",
            "np.load(path, allow_pickle=True)  # only for files that you trust",
            _npz_shapes(path),
        )
    else:
        import h5py

        with h5py.File(path) as file:
            imports, opening, found = "import h5py", "h5py.File(path)", _shapes(file)
    signal = max(found, key=lambda key: np.prod(found[key]))
    roles = {role: key for key in found for role in ("y", "sfreq") if has_role(re.sub(r".*\['|'\].*", "", key), role)}
    lines = [
        f"content = {opening}",
        *(f"# content{key}: {shape}" for key, shape in list(found.items())[:_MOST_VARIABLES]),
    ]
    lines.append(f"X = np.array(list(content{signal}), float)  # bring it into shape, as with X.transpose(2, 0, 1)")
    if len(found[signal]) > 3:
        lines.append("X = X.reshape(-1, *X.shape[-2:])")
    elif len(found[signal]) == 2 and found[signal][0] > found[signal][1]:
        lines.append("X = X.T")
    others = "".join(f', "{role}": np.ravel(content{key}).tolist()' for role, key in roles.items())
    return f"import numpy as np\n{imports}".strip(), "\n".join([*lines, f'return {{"X": X{others}}}'])


def _shapes(value: Any, index: str = "") -> dict[str, tuple[int, ...]]:
    """Of every array, by the code that indexes it. Of a cell whose items differ, only the first is shown."""
    if hasattr(value, "keys"):
        inner = (_shapes(value[key], f"{index}[{key!a}]") for key in value if not key.startswith("__"))
        return {key: shape for shapes in inner for key, shape in shapes.items()}
    with suppress(ValueError):  # which items that differ raise
        if not (isinstance(value, list) and value and isinstance(value[0], dict)):
            return {index: np.shape(value)}
    return _shapes(value[0], f"{index}[0]")


def _npz_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """By the arrays' headers, so that none of objects is opened."""
    from zipfile import ZipFile

    shapes = {}
    with ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                np.lib.format.read_magic(member)
                shapes[f"[{name.removesuffix('.npy')!a}]"] = np.lib.format.read_array_header_1_0(member)[0]
    return dict(sorted(shapes.items(), key=lambda item: has_role(item[0][2:-2], "y")))
