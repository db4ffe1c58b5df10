"""How time and memory grow with the trials, and the circuit's memory with its depth. Needs Linux."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.fit import write_trials
from benchmarks.timing import start

_MEASURE = """
import json, time
{setup}
started = time.perf_counter()
{work}
seconds = time.perf_counter() - started
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line)  # getrusage would report the parent's
print(json.dumps([seconds, int(peak.split()[1]) / 1024]))
"""


def measure(setup: str, work: str) -> tuple[float, float]:
    """Seconds of `work`, and the process's peak resident MiB."""
    code = _MEASURE.format(setup=setup, work=work)
    output = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    return tuple(json.loads(output.splitlines()[-1]))


def write_physionet(folder: Path, n_subjects: int) -> None:
    """Noise at PhysionetMI's size. All runs are links to one file."""
    import edfio
    import numpy as np

    folder.mkdir(exist_ok=True)
    if not (folder / "run.edf").exists():
        rows = 30 * np.random.default_rng(0).standard_normal((64, 20000))
        signals = [edfio.EdfSignal(row, 160, label=f"EEG {i}", physical_dimension="uV") for i, row in enumerate(rows)]
        edfio.Edf(signals, annotations=[edfio.EdfAnnotation(4.1 * i, 4, f"T{i % 3}") for i in range(30)]).write(
            folder / "run.edf"
        )
    for subject, run in itertools.product(range(n_subjects), range(6)):
        path = folder / f"S{subject}" / f"R{run}.edf"
        path.parent.mkdir(exist_ok=True)
        if not path.exists():
            path.hardlink_to(folder / "run.edf")


def main() -> None:
    options = start(__doc__)
    with tempfile.TemporaryDirectory() as temporary:
        folder, cases = Path(temporary), {}
        os.environ["QEEGNET_CACHE"] = str(folder / "cache")
        fixed = ["recipe=paper", "recipe.epochs=5", f"device={options.device}"]
        for n_trials in (100, 2000, 20000):
            write_trials(folder / f"{n_trials}.npz", n_trials)
        for n_trials in (100, 2000, 20000):
            warm, timed = (
                ["data=files", f"data.path={folder / f'{n}.npz'}", *fixed, f"out={tempfile.mkdtemp(dir=folder)}"]
                for n in (100, n_trials)
            )
            cases[n_trials] = seconds, peak = measure(f"from qeegnet import train; train(*{warm})", f"train(*{timed})")
            size = n_trials * 22 * 438 * 4 / 2**20
            beyond = f", {(peak - cases[100][1]) / size:.2f} x the trials above the smallest run" * (n_trials > 100)
            print(f"{n_trials:6} trials ({size:4.0f} MiB), 5 epochs: {seconds:6.2f} s, peak {peak:5.0f} MiB{beyond}")
        print(f"Ten times the trials take {cases[20000][0] / cases[2000][0]:.1f} times as long.\n")

        for n_subjects in (10, 109):
            write_physionet(folder / "physionet", n_subjects)
            settings = ["data=files", f"data.path={folder / 'physionet'}", "data.pattern=S{subject}/R{run}.edf"]
            settings += ["data.events=[T0,T1,T2]", "data.tmax=4", "data.band=[4,38]"]
            os.environ["QEEGNET_CACHE"] = str(folder / f"cache-{n_subjects}")
            seconds, peak = measure("from qeegnet.cli import main", f"assert main(['prepare', *{settings}]) == 0")
            print(
                f"prepare, {n_subjects:3} subjects of 6 runs x 64 channels x 125 s: {seconds:5.1f} s, peak "
                f"{peak:5.0f} MiB"
            )

    print()
    for n_layers in (1, 8):
        layer = f"QuantumLayer(20, {n_layers}).to('{options.device}')"
        setup = f"import torch; from qeegnet.quantum import QuantumLayer; layer = {layer}"
        seconds, peak = measure(setup, f"layer(torch.randn(32, 20, device='{options.device}')).sum().backward()")
        print(f"20 qubits x {n_layers}, batch 32, forward and backward: {seconds:5.1f} s, peak {peak:5.0f} MiB")


if __name__ == "__main__":
    main()
