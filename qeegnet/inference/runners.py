"""A checkpoint's model, brought to life: scaled trials in, NumPy arrays out."""

import numpy as np
import torch

from qeegnet.inference.checkpoint import Checkpoint
from qeegnet.models.network import Network
from qeegnet.quantum.remote import is_remote


class NetworkRunner:
    def __init__(self, checkpoint: Checkpoint, device: torch.device) -> None:
        with torch.random.fork_rng([]):  # loading a model must not move the caller's random numbers
            self.network = Network(checkpoint.shape, checkpoint.model)
        self.network.load_state_dict(checkpoint.weights)
        self.network.to(device).eval()
        self.device, self.batch_size = device, self.network.evaluation_batch

    def approve(self, n_trials: int) -> None:
        if is_remote(self.network.settings.head.backend) and (layer := self.network.quantum_layer) is not None:
            layer.approve(0, n_trials * self.network.head.n_circuits)

    @torch.no_grad()
    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return self.network(torch.from_numpy(X).to(self.device)).cpu().double().softmax(1).numpy()

    @torch.no_grad()
    def embed(self, X: np.ndarray) -> np.ndarray:
        return self.network.embed(torch.from_numpy(X).to(self.device)).cpu().numpy()
