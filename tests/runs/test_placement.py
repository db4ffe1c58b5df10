"""Devices and workers, with fake GPUs."""

import json
import multiprocessing
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from qeegnet import InputError, atomic, train
from qeegnet.cli import main
from qeegnet.inference import device
from qeegnet.models.heads import Pool
from qeegnet.runs import executors, placement
from qeegnet.runs.placement import Worker, choose_workers, with_devices
from qeegnet.runs.plan import make_plan
from qeegnet.runs.run import ready_to_fork
from qeegnet.runs.settings import compose
from qeegnet.training.timing import step_seconds
from qeegnet.workflows import doctor
from tests.recordings import TINY


@pytest.fixture
def gpus(monkeypatch):
    """Sixty-four cores, and whatever GPUs the test puts into the dictionary, with their faults."""
    faults = {}
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(placement, "cpu_count", lambda: 64)
    monkeypatch.setattr(placement, "host_memory", lambda: 2**40)
    monkeypatch.setattr(placement, "free_memory", lambda gpu: (5 if gpu.index else 40) * 2**30)
    for module in (device, placement, doctor):
        monkeypatch.setattr(module, "present_gpus", lambda: list(faults))
    for module in (device, doctor):
        monkeypatch.setattr(module, "fault_of", faults.get)
    return faults


@pytest.mark.skipif(torch.cuda.is_available(), reason="it needs a torch that cannot drive the card that it claims")
def test_a_gpu_that_torch_sees_and_cannot_drive_is_left_out_or_refused(monkeypatch, caplog):
    monkeypatch.setattr(device, "present_gpus", lambda: ["cuda:0"])
    assert device.choose_device("auto").type == "cpu" and "cannot drive cuda:0" in caplog.text
    with pytest.raises(InputError, match=r"device=cuda is not available .*\(.+\). Use one of: cpu"):
        device.choose_device("cuda")


def test_one_card_can_be_named(gpus):
    gpus.update({"cuda:0": "too old", "cuda:1": None, "cuda:2": None})
    assert [str(device.choose_device(name)) for name in ("auto", "cuda", "cuda:2")] == ["cuda:1", "cuda:1", "cuda:2"]
    with pytest.raises(InputError, match="Use one of: cpu, cuda:1, cuda:2"):
        make_plan(compose([*TINY, "device=cuda:3"]))


def test_workers_fill_the_gpus_and_leave_the_other_cores_to_pipelines(gpus, monkeypatch):
    def chosen(devices, *settings, seconds=1e5):
        return [worker.gpu for worker in choose_workers(compose(settings), devices, seconds)]

    gpus.update({"cuda:0": None, "cuda:1": None})
    cards = ["cuda:0", "cuda:1", "cuda:0", "cuda:1", "cuda:0", "cuda:0"]
    assert chosen(["cuda"] * 99) == cards and chosen(["cuda:1"] * 99) == ["cuda:1"] * 2
    assert chosen(["cuda"] * 99 + ["cpu"] * 99) == cards + [None] * 58
    assert (len(chosen(["cpu"] * 99)), chosen(["cpu"] * 3), chosen(["cpu"] * 99, seconds=5)) == (64, [None] * 3, [None])
    assert chosen(["cuda:1"] * 9, "jobs=3", "device=cuda:1") == ["cuda:1"] * 3
    assert chosen(["cuda"] * 99, "jobs=64") == cards and chosen(["cuda"] * 99, "jobs=2", seconds=1) == cards[:2]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert Worker(2, "cuda:1").environment()["CUDA_VISIBLE_DEVICES"] == "5"
    gpus.clear()
    gpus["mps"] = None
    assert chosen(["mps"] * 99) == ["mps"] * 2


def test_work_for_a_gpu_goes_only_to_a_worker_that_has_one(monkeypatch):
    class Process:
        def __init__(self, worker):
            self.gpu = worker.gpu

        start = close = lambda *_: None

        def result(self):
            return self.gpu

    monkeypatch.setattr(executors, "NewProcess", Process)
    with executors.LocalExecutor([Worker(1), Worker(1, "cuda:0"), Worker(1)], may_fork=True) as executor:
        futures = executor.submit_all([executors.Work(print, device) for device in ["cpu", "cuda"] * 20])
        assert {future.result() for future in futures[1::2]} == {"cuda:0"}


@pytest.mark.parametrize(
    ("settings", "gpu_seconds", "earlier", "expected"),
    [
        ([], 1e-9, None, "cpu"),  # too little work to time
        (["recipe.epochs=100000"], 0.002, None, "cuda"),
        (["recipe.epochs=100000"], 0.02, None, "cpu"),
        (["recipe.epochs=100000", f"seeds={list(range(64))}"], 0.002, None, "cpu"),  # the cores are many
        (["recipe.epochs=100000"], 0.002, "cpu", "cpu"),
        ([], 0.02, "cuda", "cuda"),
        ([], 0.02, "auto", "cpu"),  # it began on SLURM
        (["recipe.epochs=100000", f"seeds={list(range(64))}", "jobs=64"], 0.0005, None, "cpu"),  # 64 fit on no card
        (["recipe.precision=16-mixed"], 0.02, None, "cuda"),
        (["model=tangent_lr", "device=cuda"], 1e-9, None, "cpu"),
    ],
)
def test_auto_takes_what_finishes_sooner(gpus, monkeypatch, settings, gpu_seconds, earlier, expected):
    gpus["cuda:0"] = None
    monkeypatch.setattr(placement, "step_seconds", lambda *given: 0.01 if given[3] == "cpu" else gpu_seconds)
    (plan,) = with_devices([make_plan(compose([*TINY, *settings]))], [earlier])
    assert plan.device == expected


def test_auto_leaves_a_gpu_that_lacks_the_networks_float64(gpus, monkeypatch):
    def refuse(*given):
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype")

    gpus["mps"] = None
    monkeypatch.setattr(placement, "step_seconds", refuse)
    assert with_devices([make_plan(compose([*TINY, "recipe.epochs=100000"]))], [None])[0].device == "cpu"


def test_a_machine_with_a_gpu_forks_no_workers(monkeypatch):
    monkeypatch.setattr(executors, "_UNSAFE_TO_FORK", ())
    monkeypatch.setattr(executors.threading, "active_count", lambda: 1)
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    assert not executors.can_fork()


def test_a_worker_of_a_pool_runs_its_folds_itself(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert len(choose_workers(compose(["jobs=2"]), ["cpu"] * 9, 1e5)) == 1


@pytest.mark.parametrize("without_gradients", [torch.no_grad, torch.inference_mode])
def test_steps_ahead_of_a_run_work_where_the_caller_has_turned_gradients_off(without_gradients):
    plan = make_plan(compose([*TINY, "device=cpu"]))
    with without_gradients():
        assert ready_to_fork([plan])
        assert step_seconds(plan.fitter.build(), plan.fitter.shape, 2, "cpu", n_steps=1) > 0


def test_a_run_says_and_records_its_device_and_keeps_it(cli, gpus, monkeypatch):
    assert "on cpu" in cli("train", *TINY, "out=run").err
    results = json.loads(Path("run/results.json").read_text())
    assert results["device"] == results["folds"][0]["device"] == "cpu"
    monkeypatch.setattr(placement, "_faster", lambda *_: "cuda")
    next(Path("run").rglob("result.json")).unlink()
    assert train(*TINY, "out=run")["device"] == "cpu"


def test_kernels_are_compiled_before_a_folds_clock_starts(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("qeegnet.runs.job.time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr("qeegnet.fitting.network.NetworkFitter.warm_up", lambda *_: now.__setitem__(0, 1e6))
    assert train(*TINY)["folds"][0]["seconds"] == 0 < now[0]


def test_doctor_finds_the_cpu_right_and_names_a_device_that_is_not(cli, gpus, monkeypatch):
    status, out, _ = cli("doctor")
    assert status == 0 and "cpu, our kernels" in out and f"{torch.__version__.partition('+')[0]}" in out

    gpus["mps"] = "no Metal"
    monkeypatch.setattr(
        "qeegnet.models.eegnet.backbone.run_mixed_first",
        lambda layers, x: type(layers).__base__.forward(layers, x) * 1.01,
    )
    monkeypatch.setattr(doctor, "step_seconds", lambda *_: 1.0)
    status, _, err = cli("doctor")
    assert status == 1 and "plain torch: it gives other numbers" in err and "mps: no Metal" in err
    assert "our kernels" not in err


@pytest.mark.parametrize(("length", "width"), [(13, 4), (3, 8)])
def test_pooling_needs_no_size_that_divides(length, width):
    maps = torch.randn(2, 3, length)
    torch.testing.assert_close(Pool(length, width)(maps), torch.nn.functional.adaptive_avg_pool1d(maps, width))


def test_a_file_that_another_process_reads_is_replaced_once_it_is_free(monkeypatch):
    refusals, replace = [PermissionError(13, "in use")] * 3, os.replace

    def as_on_windows(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", as_on_windows)
    atomic.write_text(Path("metrics.csv"), "new")
    assert Path("metrics.csv").read_text() == "new"


def test_a_drawing_stays_aligned_where_the_output_has_no_lines(monkeypatch):
    with open("redirected.txt", "w", encoding="cp1252") as file:
        monkeypatch.setattr(sys, "stdout", file)
        assert main(["circuit"]) == 0
    drawn = Path("redirected.txt").read_text("ascii")
    assert "RY(x0)" in drawn and "\\u" not in drawn and len(set(map(len, drawn.splitlines()[:4]))) == 1
