import numpy as np
import pytest
import torch

from qeegnet.kernels import threads


@pytest.fixture(params=["openmp", "pool"], autouse=True)
def _three_threads(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if request.param == "pool":
        monkeypatch.setattr(threads, "_openmp", None)


def test_every_item_is_done_once():
    done, shares = np.zeros(10), []

    def work(start, stop, out):
        out[start:stop] += 1
        shares.append(stop - start)

    threads.in_parallel(work, 10, 1e9, done)
    assert done.tolist() == [1] * 10 and sorted(shares) == [3, 3, 4]


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.in_parallel(lambda start, stop: 1 / (stop - 10), 10, 1e9)
