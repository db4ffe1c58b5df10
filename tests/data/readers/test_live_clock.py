import numpy as np
import pytest

from qeegnet.data.readers.live_clock import LiveClock


def gaps_in(times, size=12):
    clock, gaps = LiveClock(256, 10), []
    for start in range(0, len(times), size):
        gaps += [(start + sample, missing) for sample, missing in clock.advance(times[start : start + size])]
    return clock, gaps


@pytest.mark.parametrize("size", [1, 12, 500])
def test_one_lost_sample_shows_in_stamps_that_are_rounded_to_milliseconds(size):
    times = np.delete((1000 + np.arange(2000) / 256.02).round(3), [700, *range(1200, 1224)])
    assert gaps_in(times, size)[1] == [(700, 1), (1199, 24)]


def test_jitter_is_no_loss_once_it_has_been_seen_and_a_longer_loss_still_is():
    late = np.random.default_rng(0).uniform(0, 0.02, 1000).repeat(12)
    clock, gaps = gaps_in(np.delete(np.arange(12000) / 256 + late, range(6000, 6048)))
    ((sample, missing),) = [gap for gap in gaps if gap[0] > 256]
    assert sample == 6000 and abs(missing - 48) <= 5
    true_places = np.arange(11000, 11100)
    found = np.array([clock.place_of(place / 256 + 0.01) for place in true_places])
    assert np.ptp(found - true_places) <= 1  # by the stamps as they came, markers would scatter over five samples


def test_a_marker_falls_on_its_sample_or_in_the_gap():
    clock, _ = gaps_in(np.delete(50 + np.arange(1000) / 256, range(400, 450)))
    assert [clock.place_of(50 + place / 256) for place in (-7, 3.4, 3.6, 420, 700)] == [-7, 3, 4, 420, 700]
    assert clock.time_of(700) == pytest.approx(50 + 700 / 256)


def test_a_clock_that_is_set_back_is_a_seam_of_unknown_length():
    clock, gaps = gaps_in(np.append(np.arange(600), np.arange(600)) / 256)
    assert gaps == [(600, 0)] and clock.place_of(100 / 256) == 700
