"""QEEGNet as a plain torch module, in a loop of your own, on simulated trials."""

import torch

from qeegnet.models import QEEGNet

torch.manual_seed(0)
labels = torch.arange(128) % 2
trials = torch.randn(128, 3, 128)
trials[labels == 1, 0] += torch.sin(torch.arange(128) / 2)

network = QEEGNet(n_chans=3, n_times=128, n_outputs=2, ansatz="strong")
optimiser = torch.optim.AdamW(network.parameters(), lr=0.01)
for _ in range(100):
    batch = torch.randperm(96)[:32]
    optimiser.zero_grad()
    torch.nn.functional.cross_entropy(network(trials[batch]), labels[batch]).backward()
    optimiser.step()

with torch.no_grad():
    accuracy = (network.eval()(trials[96:]).argmax(1) == labels[96:]).float().mean()
print(f"Accuracy on 32 new trials: {accuracy:.2f}")
