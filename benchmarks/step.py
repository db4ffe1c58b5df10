"""A whole training step (forward, backward, AdamW) at batch 32, beside the stock stack and braindecode."""

from typing import Any

from benchmarks.timing import Work, medians, report, start


def stepper(network: Any, shape: tuple[int, int], device: str) -> Work:
    """All get torch's fused AdamW. Each step has fresh data."""
    import torch

    network.to(device)
    optimiser = torch.optim.AdamW(network.parameters(), 1e-3, fused=True)
    batches = [(torch.randn(32, *shape, device=device), torch.randint(4, (32,), device=device)) for _ in range(8)]
    constrain = getattr(network, "constrain", int)

    def step() -> None:
        batches.append(batches.pop(0))
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(batches[0][0]), batches[0][1]).backward()
        optimiser.step()
        constrain()

    return step


def main() -> None:
    options = start(__doc__)
    from benchmarks.peers import StockStack, braindecode_eegnets
    from qeegnet.models import EEGNet, QEEGNet

    def race(work: str, ours: Any, peers: dict[str, Any], shape: tuple[int, int], target: float) -> None:
        steps = {name: stepper(network, shape, options.device) for name, network in {"ours": ours, **peers}.items()}
        times = medians(steps, options.rounds, options.device)
        report(work, times.pop("ours"), times, target)

    for shape, n_qubits, n_layers, target in [
        ((22, 438), 4, 2, 20),
        ((64, 640), 4, 2, 30),
        ((3, 512), 4, 2, 6),
        ((22, 438), 9, 4, 20),
    ]:
        ours = QEEGNet(*shape, 4, n_qubits=n_qubits, n_layers=n_layers)
        peers = {"stock stack": StockStack(*shape, 4, n_qubits, n_layers)}
        race(f"QEEGNet {shape[0]} x {shape[1]}, {n_qubits} qubits x {n_layers}", ours, peers, shape, target)
    race("EEGNet 22 x 438", EEGNet(22, 438, 4), braindecode_eegnets(22, 438, 4), (22, 438), 10)


if __name__ == "__main__":
    main()
