"""Damages tables, events and settings at random. Each must give a result or an InputError, quickly.

python -m tests.fuzzing tables|events|settings SECONDS    prints each kind of failure once, with its seed
"""

import logging
import os
import random
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from qeegnet import InputError
from qeegnet.data.dataset import load_trials
from qeegnet.data.settings import DataSettings
from qeegnet.runs.settings import RunSettings, compose

PIECES = [
    *",;\t|\n\r \"'#%:.-+e09[]{}&*!?/\\\0\x1a",
    *[
        "nan",
        "inf",
        "-inf",
        "1e308",
        "-1e308",
        "1e-320",
        "9" * 30,
        "n/a",
        "none",
        "true",
        "\ufeff",
        "\u00b5V",
        "\u00b2",
        "\u0663",
    ],
    *["time", "onset", "duration", "label", "C3", "subject", "trial", "sample", "(ms)", "Sample Rate = 0", "12:00:00"],
    *[
        "2020-01-01 00:00:00",
        "1700000000",
        '""',
        "\n\n\n\n\n",
        "," * 40,
        "[" * 600,
        "a" * 140_000,
        "&a [*a]",
        "{a: }",
        "a.py:f",
    ],
]
_SIGNAL = np.random.default_rng(0).normal(0, 10, (128, 2)).round(2)
_MARKS = [{8: "a", 40: "b", 70: "a"}.get(i, "") for i in range(128)]
TABLES = [
    "time,C3,C4,label\n" + "".join(f"{i / 64},{a},{b},{_MARKS[i]}\n" for i, (a, b) in enumerate(_SIGNAL)),
    "% Sample Rate = 64\nSample Index;C3 (uV);C4 (uV);marker;subject\n"
    + "".join(f"{i % 32};{a};{b};{_MARKS[i]};1\n".replace(".", ",") for i, (a, b) in enumerate(_SIGNAL)),
    "TimeStamp\tC3\tC4\ttrial\tclass\n"
    + "".join(
        f"2020-01-01 12:00:{i / 64:06.3f}\t{a}\t{b}\t{i // 32}\t{'ab'[i // 32 % 2]}\n"
        for i, (a, b) in enumerate(_SIGNAL)
    ),
    "".join(f"{i} {a} {b}\n" for i, (a, b) in enumerate(_SIGNAL)),
]
EVENTS = [
    "onset,duration,label\n0.1,0.3,a\n0.6,0.3,b\n1.2,0.3,a\n",
    "sample\ttrial_type\tvalue\tsubject\n8\ta\t1\t1\n40\tb\t2\t1\n",
    "start;end;class;file\n0:00:00.2;0:00:00.7;a;r.csv\n0:00:01;0:00:01.5;b;r.csv\n",
    "a\nb\na\n",
]
SETTINGS = "data:\n  band: [4, 38]\n  events: {T1: left}\nmodel: {head: {n_qubits: 3}}\nsplit: loso\nseeds: [0, 1]\n"
_VALUES = ["1", "0.5", "[4,38]", "{a: b}", "a,b", "true", "4-38"]


def damaged(text, rng):
    for _ in range(rng.choice([1, 1, 2, 4, 8])):
        place = int(len(text) * rng.random() ** rng.choice([1, 4]))  # often in the header
        end, kind = place + rng.choice([0, 0, 1, 4, 30]), rng.random()
        if kind < 0.65:
            text = text[:place] + rng.choice(PIECES) + text[end:]
        elif kind < 0.75:
            text = text[:place]
        elif kind < 0.85:
            text = text[:place] + text[place:end] * rng.choice([0, 2, 50]) + text[end:]
        elif text and len(text) < 20_000:
            text = text.replace(rng.choice(text), rng.choice(PIECES)[:30])
    return text


def try_one(parser, seed):
    """In the working folder."""
    rng = random.Random(seed)
    data = {"path": "r.csv", "cache": False, "events": ["a", "b"], "tmax": 0.25} | rng.choice([{}, {"sfreq": 64}])
    with suppress(InputError):
        if parser == "settings" and rng.random() < 0.3:
            Path("s.yaml").write_text(damaged(SETTINGS, rng), "utf-8")
            return compose(["--config", "s.yaml"])
        if parser == "settings":
            name = rng.choice([*dict(RunSettings.dotted_fields()), "data", "split", "tune", "model", "model.head"])
            return compose(
                [f"{damaged(name, rng) if rng.random() < 0.1 else name}={damaged(rng.choice(_VALUES), rng)}"]
            )
        if parser == "events":
            Path("e.csv").write_text(damaged(rng.choice(EVENTS), rng), "utf-8")
        Path("r.csv").write_text(damaged(rng.choice(TABLES), rng) if parser == "tables" else TABLES[0], "utf-8")
        return load_trials(DataSettings.parse(data | ({"event_file": "e.csv"} if parser == "events" else {})))


if __name__ == "__main__":
    parser, end, seed, seen = sys.argv[1], time.monotonic() + float(sys.argv[2]), 0, set()
    os.chdir(tempfile.mkdtemp())
    warnings.simplefilter("ignore")
    logging.disable()
    while time.monotonic() < end:
        started, failure = time.process_time(), None
        try:
            try_one(parser, seed := seed + 1)
        except Exception as error:
            ours = [frame for frame in traceback.extract_tb(error.__traceback__) if "qeegnet" in frame.filename][-1]
            failure = type(error).__name__, f"{Path(ours.filename).name}:{ours.lineno}"
            if failure not in seen:
                print(seed, *failure, str(error)[:80].encode(), flush=True)
        seen.add(failure)
        if seed > 20 and (seconds := time.process_time() - started) > 3:
            print(seed, f"takes {seconds:.0f} s", flush=True)
    print(f"{seed:,} inputs")
