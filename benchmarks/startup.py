"""How soon the commands answer, and how long one trial takes to classify."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.fit import write_trials
from benchmarks.timing import Work, medians, start


def python(*words: object) -> Work:
    return partial(subprocess.run, [sys.executable, *map(str, words)], check=True, capture_output=True)


def main() -> None:
    options = start(__doc__)
    import mne
    import numpy as np

    from qeegnet import load, train

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        python("-m", "qeegnet", "train", "recipe.epochs=1", f"out={folder / 'filtered'}")()
        raw = mne.io.read_raw(folder / "filtered/simulated_raw.fif", verbose="error")
        raw.export(folder / "recording.edf", verbose="error")
        checkpoint = next(folder.glob("filtered/folds/*/best.ckpt"))
        commands = {
            "imports": python("-c", "import torch, mne"),
            "help": python("-m", "qeegnet", "--help"),
            "predict": python("-m", "qeegnet", "predict", checkpoint, folder / "recording.edf", "-o", folder / "p.csv"),
        }
        times = medians(commands, options.rounds, warm_ups=1)
        print(f"qeegnet --help: {times['help']:.0f} ms (target 500)")
        print(
            f"qeegnet predict, one EDF file, band-passed and resampled: {times['predict']:.0f} ms, "
            f"{times['predict'] / times['imports']:.2f} x `import torch, mne` (target 2)"
        )

        write_trials(folder / "trials.npz", 100)
        train("data=files", f"data.path={folder / 'trials.npz'}", "recipe.epochs=1", f"out={folder / 'plain'}")
        decoder = load(next(folder.glob("plain/folds/*/best.ckpt")), device=options.device)
        trial = np.load(folder / "trials.npz")["X"][:1]
        calls = {name: partial(getattr(decoder, name), trial) for name in ("classify", "predict_proba")}
        for name, milliseconds in medians(calls, options.rounds, options.device).items():
            print(
                f"Decoder.{name}, one trial of 22 x 438: {milliseconds:.2f} ms" + " (target 1)" * (name == "classify")
            )


if __name__ == "__main__":
    main()
