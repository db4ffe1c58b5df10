"""LSL searches the network, so each process that uses it runs in a network namespace that has only loopback.

As a script, this file is the other end of `qeegnet live`: `headset FILE.npz` plays a recording, and `listen` prints
the predictions that are published.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

CONFIGURATION = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -3
"""


@contextmanager
def loopback_only():
    """Gives a function that starts Python in a new namespace, or None where none can be made. All end with it."""
    Path("lsl_api.cfg").write_text(CONFIGURATION)
    environment = os.environ | {"LSLAPICFG": os.path.abspath("lsl_api.cfg")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:

        def run(*words, **options):
            process = stack.enter_context(subprocess.Popen(list(map(str, words)), **pipes | options))
            stack.callback(process.kill)
            return process

        def start(*words, **options):
            return run("nsenter", "-n", "-t", holder.pid, sys.executable, *words, env=environment, **options)

        try:
            holder = run("unshare", "-n", "sh", "-c", "nsenter -V >&2 && ip link set lo up && echo up && exec cat")
            is_up = holder.stdout.readline() == "up\n"
        except OSError:
            is_up = False
        yield start if is_up else None


def headset(path):
    """The outlets open at once. Each line of input, `FIRST LAST SPEED`, plays those samples; then it prints a line."""
    from mne_lsl.lsl import StreamInfo, StreamOutlet, local_clock

    given = dict(np.load(path))
    signal, sfreq = given["signal"], float(given["sfreq"])
    info = StreamInfo("Headset", "EEG", len(signal), float(given.get("stated", sfreq)), "float64", "")
    info.set_channel_names(given["names"].tolist())
    info.set_channel_units(str(given["unit"]))
    eeg, cues = StreamOutlet(info), StreamOutlet(StreamInfo("Cues", "Markers", 1, 0.0, "string", ""))
    end = 0.0
    for line in sys.stdin:
        first, last, speed = map(int, line.split())
        assert eeg.wait_for_consumers(60)
        began = local_clock()
        stamps = max(began, end + 1) + (np.arange(len(given["codes"])) - first) / sfreq
        for start in range(first, last, 12):
            rows = np.arange(start, min(start + 12, last))
            time.sleep(max(began + (rows[-1] - first) / sfreq / speed - local_clock(), 0))
            for row in rows:
                if given["codes"][row]:
                    cues.push_sample([str(given["codes"][row])], stamps[row])
                if row not in given.get("lost", ()):
                    eeg.push_sample(signal[:, row].copy(), stamps[row])
        end = stamps[last - 1]
        print("played", flush=True)


def listen():
    from mne_lsl.lsl import StreamInlet, resolve_streams

    inlet = StreamInlet(resolve_streams(60, name="qeegnet")[0])
    inlet.open_stream(10)
    print(json.dumps(inlet.get_sinfo().get_channel_names()), flush=True)
    while True:
        sample, stamp = inlet.pull_sample(1.0)
        if stamp:
            print(json.dumps([stamp, *sample.tolist()]), flush=True)


if __name__ == "__main__":
    {"headset": headset, "listen": listen}[sys.argv[1]](*sys.argv[2:])
