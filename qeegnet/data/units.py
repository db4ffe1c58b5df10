"""Getting samples into microvolts, when files often state no unit or the wrong one."""

import statistics
from typing import Any

import numpy as np

from qeegnet.data.questions import Question, question

MICROVOLTS = {"uV": 1.0, "V": 1e6, "mV": 1e3, "nV": 1e-3}
PLAUSIBLE = (0.1, 3000.0)  # typical amplitude in microvolts: from narrow-band EEG to a dry electrode with mains hum
LARGEST = 1e10  # stored number: above any converter's counts, and small enough to square in 32 bits as microvolts
_SPELLINGS = {"v": "V", "volt": "V", "mv": "mV", "millivolt": "mV", "nv": "nV", "nanovolt": "nV", "microvolt": "uV"}
_SPELLINGS |= dict.fromkeys(["uv", "\u03bcv", "\xe2\u03bcv", "\xee\xbcv", "\x83\xeav"], "uV")  # also mis-decoded


def spell_unit(text: Any) -> Any:
    """`uv`, `µV` and `microvolts` as "uV", and so on. Other text is returned as it came."""
    return _SPELLINGS.get(str(text).strip().casefold().removesuffix("s"), text)


def stated_scale(text: str) -> float:
    """Microvolts per stored number, or NaN if the text is no unit of voltage."""
    return MICROVOLTS.get(spell_unit(text), np.nan)


def amplitudes(signal: np.ndarray) -> np.ndarray:
    """Each channel's typical deviation within short stretches, which drift and artefacts hardly move."""
    if signal.ndim == 2:
        starts = np.linspace(0, max(signal.shape[1] - 256, 0), 32).astype(int)
        signal = np.stack([signal[:, start : start + 256] for start in starts])
    stretches = signal[:: len(signal) // 64 + 1, :, :256].astype(np.float64)
    stretches -= stretches.mean(-1, keepdims=True)
    sizes = np.sort(np.sqrt(np.vecdot(stretches, stretches) / stretches.shape[-1]), 0)
    return sizes[len(sizes) // 2]


def typical(sizes: np.ndarray) -> float:
    """The median over the channels that are not flat, or 0 if all are."""
    return statistics.median([size for size in sizes.tolist() if size] or [0.0])


def find_scale(size: float, stated: float, where: str, expected: float | None, fallback: str | None) -> float:
    """Microvolts per stored number, for channels whose stored numbers have the amplitude `size`.

    `expected` is the amplitude of the other recordings, and `fallback` the unit that was given
    for them. An unstated unit is inferred if only one gives EEG; a stated one is never overruled.
    """

    def plausible(scale: float) -> bool:
        if not expected:
            return PLAUSIBLE[0] <= size * scale <= PLAUSIBLE[1]
        ratio = size * scale / expected
        return 0.1 < ratio < 10 or (1 / 300 < ratio < 300 and PLAUSIBLE[0] <= size * scale <= PLAUSIBLE[1])

    assumed = MICROVOLTS[fallback or "uV"]
    for scale in (assumed,) if np.isnan(stated) else (stated, assumed) if fallback else (stated,):
        if size == 0 or plausible(scale):
            return scale
    fitting = [unit for unit, scale in MICROVOLTS.items() if plausible(scale)]
    if np.isnan(stated) and len(fitting) == 1 and fitting != ["nV"]:  # large numbers are more often raw counts
        return MICROVOLTS[fitting[0]]
    found = f"states no unit, and its numbers vary by {size:.3g}"
    if not np.isnan(stated):
        found = f"has an amplitude of {size * stated:.3g} microvolts as it stands"
    usual = f"the training data have {expected:.3g} microvolts" if expected else "EEG has about 1 to 100 microvolts"
    problem = f"{where} {found}, where {usual}."
    if not fitting or fitting == ["nV"]:
        problem += " Raw counts of an amplifier have no unit: multiply them by its gain first."
    if not fitting:
        raise Question(
            f"{problem} To take the numbers for microvolts as they are, give data.units=uV.", "data.units=uV"
        )
    meanings = {
        f"data.units={unit}": f"numbers in {unit}, which makes that {size * MICROVOLTS[unit]:.3g} microvolts"
        for unit in fitting
    }
    raise question(problem, meanings)
