"""A whole fit through `train`, with loading, validation and checkpoints, beside the stock stack in a bare loop.

2,000 training trials of 22 x 438 for 20 epochs. Ours also validates on 500 more after each epoch;
the stock stack only trains. Imports and the kernels' compilation are not timed.
"""

import shutil
import tempfile
from pathlib import Path

from benchmarks.timing import medians, report, start


def write_trials(path: Path, n_trials: int, shape: tuple[int, int] = (22, 438), subject: int = 1) -> None:
    """Noise in four classes."""
    import numpy as np

    X = np.random.default_rng(subject).standard_normal((n_trials, *shape), np.float32)
    np.savez(path, X=10 * X, y=np.arange(n_trials) % 4, sfreq=128, subject=subject)


def main() -> None:
    options = start(__doc__, lambda parser: parser.set_defaults(rounds=1))
    import numpy as np
    import torch

    from benchmarks.peers import StockStack
    from qeegnet import train

    folder = Path(tempfile.mkdtemp())
    write_trials(folder / "trials.npz", 2500)

    def ours(epochs: int = 20) -> None:
        settings = ["data=files", f"data.path={folder / 'trials.npz'}", "split=all", "recipe=paper", "data.cache=false"]
        results = train(
            *settings, f"recipe.epochs={epochs}", f"device={options.device}", f"out={tempfile.mkdtemp(dir=folder)}"
        )
        assert results["folds"][0]["n_train"] == 2000

    def stock() -> None:
        with np.load(folder / "trials.npz") as stored:
            X, y = (torch.from_numpy(stored[name][:2000]).to(options.device) for name in "Xy")
        network = StockStack(22, 438, 4).to(options.device)
        optimiser = torch.optim.AdamW(network.parameters(), 1e-3, fused=True)
        for _ in range(20):
            for batch in torch.randperm(2000).split(32):
                optimiser.zero_grad()
                torch.nn.functional.cross_entropy(network(X[batch]), y[batch]).backward()
                optimiser.step()

    try:
        ours(epochs=1)
        times = medians({"before": ours, "stock": stock, "after": ours}, options.rounds, options.device, warm_ups=0)
    finally:
        shutil.rmtree(folder)
    report(
        "fit, 20 epochs of 2,000 trials",
        (times["before"] + times["after"]) / 2,
        {"stock stack, bare loop": times["stock"]},
        12,
    )


if __name__ == "__main__":
    main()
