from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from scipy.linalg import fractional_matrix_power

from qeegnet.data.preprocessing.filters import causal_filter, resampling_taps
from qeegnet.data.settings import DataSettings
from tests.recordings import alternating, files, noise, trials_of, write_edf

BAND = DataSettings(band=(1, 30), causal=True)


@given(st.sampled_from([256, 128, 125, 100, 300]), st.lists(st.integers(1, 599), unique=True, max_size=30))
def test_any_chunks_give_what_scipy_gives_for_the_whole(rate, cuts):
    x, ratio = noise(2, 600), Fraction(rate, 256)
    x[:, 0] = 0
    expected = signal.sosfilt(signal.butter(4, (1, 30), "bandpass", fs=256, output="sos"), x)
    if ratio != 1:
        up, down = ratio.as_integer_ratio()
        expected = signal.upfirdn(resampling_taps(up, down), expected, up, down)[:, : -(-600 * up // down)]
    forwards = causal_filter(256, rate, BAND, "x")
    np.testing.assert_allclose(np.hstack([forwards(part) for part in np.split(x, sorted(cuts), 1)]), expected, 0, 1e-9)


@pytest.mark.parametrize(("sfreq", "rate"), [(256, 128), (250, 128), (500, 125), (160, 250)])
def test_the_resampler_keeps_slow_waves_two_samples_late_and_lets_no_alias_through(sfreq, rate):
    def response(hertz):
        wave = np.exp(2j * np.pi * hertz * np.arange(4 * sfreq) / sfreq)
        real, imaginary = causal_filter(sfreq, rate, DataSettings(causal=True), "x")(np.array([wave.real, wave.imag]))
        return ((real + 1j * imaginary) * np.exp(-2j * np.pi * hertz * np.arange(4 * rate) / rate))[rate:]

    np.testing.assert_allclose(np.abs(response(10)), 1, atol=0.01)
    assert 1 < -np.angle(response(5).mean()) / (2 * np.pi * 5) * min(sfreq, rate) < 2.5
    assert rate > sfreq or np.abs(response(0.65 * rate)).max() < 0.01


@pytest.mark.parametrize(("band", "passes"), [((0.1, 30), 0), ((None, 30), 1), (None, 1)])
def test_a_large_offset_leaves_no_transient(band, passes):
    x, settings = noise(2, 1000), DataSettings(band=band, notch=50, causal=True)
    plain, shifted = (causal_filter(250, 128, settings, "x")(x + offset) for offset in (0, 1e5))
    np.testing.assert_allclose(shifted - passes * 1e5, plain, atol=1e-3)


@pytest.mark.parametrize("causal", [True, False])
def test_only_causal_trials_know_nothing_of_what_follows(causal):
    x = np.clip(noise(3, 128 * 30), -40, 40)
    x[:, :2] = [-40, 40]  # so that both files are stored in the same steps
    write_edf("a.edf", x, markers=alternating(14))
    x[:, 128 * 14 :] *= -0.5
    write_edf("b.edf", x, markers=alternating(14))
    settings = ["data.events=[a,b]", "data.tmax=1", "data.band=[1,30]", "data.resample=100", "data.align=euclidean"]
    a, b = (trials_of(*files(name, *settings, f"data.causal={causal}"))[0] for name in ("a.edf", "b.edf"))
    assert np.array_equal(a[:7], b[:7]) == causal and not np.allclose(a[7], b[7])


def test_causal_alignment_whitens_by_the_mean_covariance_so_far():
    write_edf("a.edf", noise(3, 128 * 30), markers=alternating(14))
    settings = files("a.edf", "data.events=[a,b]", "data.tmax=1", "data.causal=true")
    (plain, _), (aligned, _) = trials_of(*settings), trials_of(*settings, "data.align=euclidean")
    for i in range(14):
        mean = np.mean([np.cov(trial, bias=True) for trial in plain[: i + 1]], 0)
        np.testing.assert_allclose(aligned[i], fractional_matrix_power(mean, -0.5) @ plain[i], atol=1e-4)
