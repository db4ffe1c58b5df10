"""Gathers, scales and recombines a batch in one pass. Its twins are `Batches` and `recombine`."""

from typing import Any

import numba
import numpy as np
import torch
from numba import types
from numba.extending import intrinsic

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.trials import Stack
from qeegnet.kernels.jit import kernel
from qeegnet.kernels.simd import lanes, load, store

Array = np.ndarray


class Gatherer:
    """It reads each trial where it lies, by its address, so that the trials are never copied as a whole."""

    def __init__(self, X: Stack, rows: Array, scaler: ChannelScaler, share: float, n_segments: int) -> None:
        self.X, self.share, self.n_segments = X, share, n_segments  # X keeps the addresses alive
        addresses = [part.ctypes.data + part.strides[0] * np.arange(len(part)) for part in X.parts]
        self.addresses = np.concatenate(addresses)[rows]
        self.scaling = np.hstack([scaler.mean, 1 / scaler.std]).astype(np.float32)
        n_times = X.shape[2]
        sizes = [len(segment) for segment in np.array_split(range(n_times), n_segments)]
        self.bounds = np.cumsum([0, *sizes] if share and n_times >= n_segments else [0, n_times])
        self.batch = np.empty((0, *X.shape[1:]), np.float32)

    @staticmethod
    def can_read(X: Stack) -> bool:
        return all(part.dtype == np.float32 and part.flags.c_contiguous for part in X.parts)

    def __call__(self, chosen: Array, targets: Array) -> Array:
        """The trials at these positions among the rows, in an array that the next call overwrites."""
        n_new = int(self.share * len(chosen))
        draws = torch.rand(self.n_segments, n_new, len(chosen)).numpy()
        if len(self.batch) < len(chosen):
            self.batch = np.empty((len(chosen), *self.X.shape[1:]), np.float32)
        batch, draws = self.batch[: len(chosen)], draws if len(self.bounds) > 2 else draws[:, :0].copy()
        _gather(self.addresses[chosen], targets, draws, self.bounds, self.scaling, batch)
        return batch


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    kind = types.CPointer(types.float32)
    return kind(address), lambda context, builder, _, args: builder.inttoptr(args[0], context.get_value_type(kind))


@kernel
def _gather(addresses: Array, targets: Array, draws: Array, bounds: Array, scaling: Array, out: Array) -> None:
    """Each segment of a new trial comes from the trial of its class that has the highest draw."""
    width = lanes(out)
    for b in range(len(out)):
        trial = out[b]
        for segment in range(len(bounds) - 1):
            donor, highest = b, -1.0
            for other in range(len(out) if b < draws.shape[1] else 0):
                draw = draws[segment, b, other] * (targets[other] == targets[b])
                if draw > highest:
                    donor, highest = other, draw
            source = numba.carray(_pointer(addresses[donor]), trial.shape)
            start, stop = bounds[segment], bounds[segment + 1]
            for c in range(len(trial)):
                mean, factor = scaling[c, 0], scaling[c, 1]
                if stop - start < width:
                    for t in range(start, stop):
                        trial[c, t] = (source[c, t] - mean) * factor
                    continue
                for t in range(start, stop, width):
                    first = min(t, stop - width)  # the last register overlaps the one before
                    store(trial, c, first, (load(source, c, first) - mean) * factor)
