"""The rate and the gaps that a column of times shows."""

from typing import NamedTuple

import numpy as np

from qeegnet.data.recording import Gap

COMMON_RATES = np.array(
    [50, 64, 100, 120, 125, 128, 160, 200, 220, 240, 250, 256, 300, 400, 500, 512, 600, 1000, 1024, 2000, 2048]
)
_OTHER_RATES = (
    80,
    150,
    180,
    333.33,
    480,
    750,
    800,
    1200,
    1250,
    2400,
    2500,
    4000,
    4096,
    4800,
    5000,
    8000,
    8192,
    10_000,
    16_384,
)
USUAL_RATES = np.union1d(COMMON_RATES, _OTHER_RATES)
_LONGEST_BURST = 128  # samples
LONG_JUMP = 100  # steps. A jump of more is a gap however unsteady the clock is, unless it catches up
_NEARBY = 64  # samples, within which a clock that was only late has caught up


class Timing(NamedTuple):
    step: float  # from one sample to the next, in the clock's unit
    gaps: list[Gap]
    steady: bool  # whether nearly all steps are alike, so that `step` is exact


def timing_of(times: np.ndarray, stated: float | None = None) -> Timing | None:
    """None if these are no times of samples, as they stand still or run backwards.

    A `stated` step rules the search for gaps, unless the times are those of a sampling clock.
    """
    if len(times) < 3 or not np.isfinite(times).all():
        return None
    times = times - times[0]
    if np.count_nonzero(np.diff(times)) < len(times) / 50:  # so coarse that only a known step shows what is missing
        timing = _with_gaps(times, stated, False) if stated else None
        return timing if timing and stated and abs(timing.step / stated - 1) < 0.05 and np.diff(times).any() else None
    step, steady = _typical_step(times)
    if step <= 0:
        return None
    timing = _with_gaps(times, step, steady)
    if stated and abs(timing.step / stated - 1) > 0.05 and (not timing.steady or is_in_bursts(timing.gaps, len(times))):
        return _with_gaps(times, stated, False)
    return timing


def _with_gaps(times: np.ndarray, step: float, steady: bool) -> Timing:
    jumps, delays = np.diff(times) / step - 1, times / step - np.arange(len(times))
    seams = np.abs(jumps) > LONG_JUMP
    if steady:
        seams |= _lasting_jumps(delays, jumps)
    else:
        seams &= ~_caught_up(delays, np.flatnonzero(seams) + 1)
    starts = np.flatnonzero(seams) + 1
    step = _common_slope(times, starts) or step
    missing = np.maximum(np.round((times[starts] - times[starts - 1]) / step - 1), 0)
    return Timing(step, list(map(Gap, starts.tolist(), missing.tolist())), steady)


def _caught_up(delays: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For each step, whether it is a wait for a burst: the samples after it come no later than those before did."""
    found, edges = np.zeros(len(delays) - 1, bool), [0, *starts.tolist(), len(delays)]
    for first, start, end in zip(edges, edges[1:], edges[2:], strict=False):
        jump = delays[start] - delays[start - 1]
        reach = int(min(2 * abs(jump), len(delays)))
        before, after = delays[max(first, start - reach) : start], delays[start : min(end, start + reach)]
        found[start - 1] = jump > 0 and min(after.min() - before.min(), after.max() - before.max()) < jump / 4
    return found


def is_in_bursts(gaps: list[Gap], length: int) -> bool:
    """Whether more is missing than is there, between stretches too short for a trial. Times of arrival look so."""
    stretches = np.diff([0, *(gap.sample for gap in gaps), length])
    return len(gaps) > 2 and sum(gap.missing for gap in gaps) > length and bool(np.median(stretches) <= _LONGEST_BURST)


def unevenness(times: np.ndarray, timing: Timing) -> float:
    """How far the times stray from a straight line, in steps."""
    return float(np.ptp(np.percentile(times - evenly_spaced(times, timing.gaps), [1, 99]))) / timing.step


def _typical_step(times: np.ndarray) -> tuple[float, bool]:
    """The step, and whether it is steady. The samples of a wireless packet may all bear the same time."""
    lag = min(len(times) // 2, 256)  # wide enough to span the bursts in which samples arrive
    differences = np.diff(times)
    forward = differences[differences >= 0]
    rough = float(np.median(times[lag:] - times[:-lag])) / lag
    ticks = np.flatnonzero(differences > 0) + 1
    if len(ticks) < 3 or 2 * len(forward) < len(differences):
        return rough, False
    spans, counts = np.diff(times[ticks]), np.diff(ticks)
    ratios = spans / counts / max(float(np.median(spans / counts)), 1e-300)
    usual = (ratios > 0.45) & (ratios < 1.6)  # wide enough for times that are rounded to milliseconds
    if usual.mean() < 0.8:
        return rough, False
    return float(spans[usual].sum() / counts[usual].sum()), True


def _lasting_jumps(delays: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Whether each step is followed by samples that are all later than those before, or all earlier."""
    lasting = np.zeros(len(jumps), bool)
    for i in np.flatnonzero((jumps > 0.6) | (jumps < -1.6)):
        before, after = delays[max(i + 1 - _NEARBY, 0) : i + 1], delays[i + 1 : i + 1 + _NEARBY]
        if jumps[i] > 0:
            lasting[i] = after.min() > before.max() + 0.5
        else:
            lasting[i] = jumps[i] < -8 and after.max() < before.min() - 8
    return lasting


def _common_slope(times: np.ndarray, starts: np.ndarray) -> float:
    """The least-squares step of the stretches between seams, each with an offset of its own."""
    products = squares = 0.0
    for stretch in np.split(times, starts):
        places = np.arange(len(stretch)) - (len(stretch) - 1) / 2
        products += float(places @ (stretch - stretch[0]))
        squares += float(places @ places)
    return max(products / squares, 0.0) if squares else 0.0


def evenly_spaced(times: np.ndarray, gaps: list[Gap]) -> np.ndarray:
    """The times without their jitter: a straight line for each stretch between gaps."""
    lines = []
    for stretch in np.split(times, [gap.sample for gap in gaps]):
        places = np.arange(len(stretch)) - (len(stretch) - 1) / 2
        lines.append(stretch.mean() + places * _common_slope(stretch, np.empty(0, int)))
    return np.concatenate(lines)


def samples_at(moments: np.ndarray, clock: np.ndarray, sfreq: float) -> np.ndarray:
    """The sample nearest to each moment. One in a gap gets the last before it, and one beyond the ends lies outside."""
    before = np.clip(np.searchsorted(clock, moments, "right") - 1, 0, len(clock) - 1)
    after = np.minimum(before + 1, len(clock) - 1)
    next_is_nearer = np.abs(clock[after] - moments) < np.minimum(np.abs(moments - clock[before]), 1 / sfreq)
    beyond = (moments - np.clip(moments, clock[0], clock[-1])) * sfreq
    return np.where(next_is_nearer, after, before) + np.round(beyond)


def nominal_rate(rate: float, doubt: float = 0.0) -> float:
    """A device's clock and the computer's differ a little, so 255.9 Hz is 256. A `doubt` widens that share."""
    common = COMMON_RATES[np.abs(COMMON_RATES - rate).argmin()]
    for candidate, tolerance in ((round(rate), 1e-5), (common, min(max(8e-3, doubt), 0.02)), (round(rate), 1e-3)):
        if abs(candidate - rate) <= tolerance * rate:
            return float(candidate)
    return round(float(rate), 2)
