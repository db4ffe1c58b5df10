"""Hashes of the samples as they are stored, which tell copies and changed files whatever the preprocessing."""

import hashlib
import math

import numpy as np


def trace_of(signal: np.ndarray) -> np.ndarray:
    """One number per moment of a signal of (..., chans, times), to which each channel adds with its own weight.

    It is cheap to keep and to hash, and every machine gets the same one: channels are added one by one.
    """
    trace = np.zeros((*signal.shape[:-2], signal.shape[-1]), np.float32)
    weighted = np.empty_like(trace)
    for row in range(signal.shape[-2]):
        trace += np.multiply(signal[..., row, :], np.float32(math.sqrt(row + 2)), weighted, dtype=np.float32)
    return trace


def digest_columns(trace: np.ndarray, cues: np.ndarray, starts: np.ndarray, n_times: int) -> dict[str, np.ndarray]:
    """For each trial, a hash of its own samples (`digest`), and of the recording or stored trial that it is cut from
    (`source`). `starts` and `n_times` count stored samples. A flat trial, which is a copy of nothing, has the digest 0.

    A stored trial also gets the first and last value of its unfiltered trace, `opening` and `closing`.
    """
    if trace.ndim == 1:
        origins, sources = [trace] * len(starts), [_hash(trace)] * len(starts)
    else:
        origins = [trace[cue] for cue in cues]
        sources = [_hash(origin) for origin in origins]
    digests = [
        source if n_times >= len(origin) else _hash(origin[start : start + n_times])
        for origin, source, start in zip(origins, sources, starts.tolist(), strict=True)
    ]
    columns = {"source": np.array(sources, np.int64), "digest": np.array(digests, np.int64)}
    return columns if trace.ndim == 1 else columns | {"opening": trace[cues, 0], "closing": trace[cues, -1]}


def _hash(samples: np.ndarray) -> int:
    if not len(samples) or (samples[0] == samples[-1] and samples.min() == samples.max()):
        return 0
    return int.from_bytes(hashlib.sha1(samples.data, usedforsecurity=False).digest()[:8], "little", signed=True)
