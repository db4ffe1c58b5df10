"""How time and memory grow with the trials, and the circuit's memory with its depth. Each case is a new process."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.fit import write_trials
from benchmarks.timing import start

_MEASURE = """
import json, resource, sys, time
{setup}
started = time.perf_counter()
{work}
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([time.perf_counter() - started, peak / 2**20]))
"""


def measure(setup: str, work: str) -> tuple[float, float]:
    """Seconds of `work`, and the process's peak resident MiB."""
    code = _MEASURE.format(setup=setup, work=work)
    output = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True).stdout
    return tuple(json.loads(output.splitlines()[-1]))


def main() -> None:
    options = start(__doc__)
    with tempfile.TemporaryDirectory() as temporary:
        folder, cases = Path(temporary), {}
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

    for n_layers in (1, 8):
        layer = f"QuantumLayer(20, {n_layers}).to('{options.device}')"
        setup = f"import torch; from qeegnet.quantum import QuantumLayer; layer = {layer}"
        seconds, peak = measure(setup, f"layer(torch.randn(32, 20, device='{options.device}')).sum().backward()")
        print(f"20 qubits x {n_layers}, batch 32, forward and backward: {seconds:5.1f} s, peak {peak:5.0f} MiB")


if __name__ == "__main__":
    main()
