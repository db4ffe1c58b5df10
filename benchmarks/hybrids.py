"""A training step of each preset with circuits inside, beside the same network on PennyLane's simulators.

Only the circuits' engine differs. PennyLane gets each call's rows as one batch.
"""

from benchmarks.accuracy.hybrids import PRESETS
from benchmarks.step import stepper
from benchmarks.timing import medians, report, start

SHAPE = (3, 500)  # of the imagery task


def main() -> None:
    options = start(__doc__, lambda parser: parser.set_defaults(rounds=3))
    from qeegnet import EEGModule
    from qeegnet.quantum import with_execution

    for name in PRESETS:
        network = EEGModule(model=name, n_chans=SHAPE[0], n_times=SHAPE[1], n_outputs=4).network
        peers = {backend: with_execution(network, backend=backend) for backend in ("default.qubit", "lightning.qubit")}
        steps = {key: stepper(one, SHAPE, "cpu") for key, one in ({"ours": network} | peers).items()}
        first = medians({key: steps[key] for key in peers}, 1, warm_ups=0)  # the slower one sits out from here on
        times = medians({key: steps[key] for key in ("ours", min(first, key=first.get))}, options.rounds, warm_ups=1)
        report(name, times.pop("ours"), times, 25)


if __name__ == "__main__":
    main()
