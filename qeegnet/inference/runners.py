"""A checkpoint's model, brought to life: scaled trials in, NumPy arrays out."""

import numpy as np
import torch

from qeegnet.inference.checkpoint import Checkpoint
from qeegnet.models.network import Network


class NetworkRunner:
    def __init__(self, checkpoint: Checkpoint, device: torch.device) -> None:
        with torch.random.fork_rng([]):  # loading a model must not move the caller's random numbers
            self.network = Network(*checkpoint.shape, checkpoint.model)
        self.network.load_state_dict(checkpoint.weights)
        self.network.to(device).eval()
        self.device, self.batch_size = device, self.network.evaluation_batch

    @torch.inference_mode()
    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return self.network(torch.from_numpy(X).to(self.device)).cpu().double().softmax(1).numpy()

    @torch.inference_mode()
    def embed(self, X: np.ndarray) -> np.ndarray:
        return self.network.embed(torch.from_numpy(X).to(self.device)).cpu().numpy()
