"""Devices and workers, with pretended GPUs. `tests/test_accelerator.py` computes on one."""

import json
import multiprocessing
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import torch

from qeegnet import InputError, atomic, devices, train
from qeegnet.cli import main
from qeegnet.devices import Card
from qeegnet.models.heads import Pool
from qeegnet.runs import executors, placement
from qeegnet.runs.placement import Placement, Worker
from qeegnet.runs.plan import make_plan
from qeegnet.runs.run import ready_to_fork
from qeegnet.runs.settings import compose
from qeegnet.training.timing import step_seconds
from qeegnet.workflows import doctor
from tests.recordings import TINY, noise

GIB = 2**30


@pytest.fixture
def cards(monkeypatch):
    """Sixty-four cores, and whatever cards the test puts into the list."""
    cards = []

    def present(name="auto"):
        return [card.name for card in cards if name in ("auto", card.name, card.name.partition(":")[0])]

    def opened(gpu):
        return next(card for card in cards if card.name == gpu)

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(placement, "cpu_count", lambda: 64)
    monkeypatch.setattr(placement, "host_memory", lambda: 2**40)
    monkeypatch.setattr(devices, "opened_elsewhere", lambda gpus: list(map(opened, gpus)))
    monkeypatch.setattr(devices, "return_unused_memory", lambda device: None)
    monkeypatch.setattr("qeegnet.quantum.room.gpu_property", lambda device, _: GIB * (device.type != "cpu") or None)
    for module in (devices, doctor):
        monkeypatch.setattr(module, "present_gpus", present)
        monkeypatch.setattr(module, "opened", opened)
    return cards


@pytest.mark.skipif(torch.cuda.is_available(), reason="it needs a torch that cannot drive the card that it claims")
def test_a_gpu_that_torch_sees_and_cannot_drive_is_left_out_or_refused(monkeypatch, caplog):
    monkeypatch.setattr(devices, "present_gpus", lambda name="auto": ["cuda:0"])
    assert devices.choose_device("auto").type == "cpu" and "cannot use cuda:0" in caplog.text
    with pytest.raises(InputError, match=r"device=cuda is not available: .*\(.+\). Use one of: cpu"):
        devices.choose_device("cuda")


@pytest.fixture
def nvidia_smi(monkeypatch):
    def install(driver, capability, mode="Default"):
        answers = {"name": f"Tesla X, {driver}", "compute_cap": capability, "compute_mode": mode}
        cases = " ".join(f'*={field}*) echo "{answer}";;' for field, answer in answers.items())
        Path("nvidia-smi").write_text(f'#!/bin/sh\ncase "$1" in {cases} esac\n')
        Path("nvidia-smi").chmod(0o755)

    monkeypatch.setenv("PATH", str(Path.cwd()), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return install


@pytest.mark.parametrize(
    ("built_for", "driver", "capability", "cause", "fix"),
    [
        (None, "580.65.06", "8.0", "built without CUDA", "cu130"),
        (None, "580.65.06", "7.0", "built without CUDA", "cu126"),
        ("13.0", "535.104.05", "8.0", "driver 535.104.05 is too old", "cu126"),
        ("12.6", "470.82.01", "", "driver 470.82.01 is too old", "Update the driver"),
        ("13.0", "580.65.06", "6.1", "no longer serves this card", "cu126"),
    ],
)
def test_a_card_that_torch_cannot_see_is_explained(
    cards, nvidia_smi, monkeypatch, built_for, driver, capability, cause, fix
):
    nvidia_smi(driver, capability)
    monkeypatch.setattr(torch.version, "cuda", built_for)
    assert cause in devices.why_no_gpu() and fix in devices.why_no_gpu()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.why_no_gpu() is None


def test_training_and_the_doctor_both_tell_of_an_unused_card(cards, nvidia_smi, cli, refused, monkeypatch):
    nvidia_smi("580.65.06", "8.0")
    monkeypatch.setattr(torch.version, "cuda", None)
    assert "No GPU is used: this machine has a card (Tesla X)" in cli("train", *TINY).err
    assert "cu130" in refused("train", *TINY, "device=cuda")
    status, _, err = cli("doctor")
    assert status == 1 and "cu130" in err


def test_one_card_can_be_named(cards):
    cards += [Card("cuda:0", fault="too old"), Card("cuda:1"), Card("cuda:2")]
    assert [str(devices.choose_device(name)) for name in ("auto", "cuda", "cuda:2")] == ["cuda:1", "cuda:1", "cuda:2"]
    with pytest.raises(InputError, match="Use one of: cpu, cuda:0, cuda:1, cuda:2"):
        make_plan(compose([*TINY, "device=cuda:3"]))


def cards_of_workers(n_for_gpus, n_for_cores, *settings, seconds=1e5):
    plans = [SimpleNamespace(needs_gpu=True)] * n_for_gpus + [SimpleNamespace(needs_gpu=False)] * n_for_cores
    return [worker.gpu for worker in Placement(compose(settings)).workers(plans, seconds)]


def test_workers_fill_the_gpus_and_leave_the_other_cores_to_pipelines(cards, monkeypatch):
    cards += [Card("cuda:0", 40 * GIB), Card("cuda:1", 5 * GIB), Card("cuda:2", GIB // 10)]
    chosen, turns = cards_of_workers, ["cuda:0", "cuda:1", "cuda:0", "cuda:1", "cuda:0", "cuda:0"]
    assert chosen(99, 0) == turns and chosen(99, 0, "device=cuda:1") == ["cuda:1"] * 2
    assert chosen(99, 99) == turns + [None] * 58
    assert (len(chosen(0, 99)), chosen(0, 3), chosen(0, 99, seconds=5)) == (64, [None] * 3, [None])
    assert chosen(9, 0, "jobs=3", "device=cuda:1") == ["cuda:1"] * 3
    assert chosen(99, 0, "jobs=64") == turns and chosen(99, 0, "jobs=2", seconds=1) == turns[:2]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert Worker(2, "cuda:1").environment()["CUDA_VISIBLE_DEVICES"] == "5"


def test_a_card_in_exclusive_mode_gets_one_worker(cards, nvidia_smi):
    nvidia_smi("580.65.06", "8.0", "Exclusive_Process")
    cards += [Card(name, 40 * GIB, is_exclusive=devices._are_exclusive()) for name in ("cuda:0", "cuda:1")]
    assert cards_of_workers(99, 0) == ["cuda:0", "cuda:1"]


def test_circuits_on_lightning_gpu_get_a_card_which_planning_does_not_open(cards, monkeypatch):
    cards += [Card("cuda:0", 3 * GIB), Card("cuda:1", 3 * GIB)]
    monkeypatch.setitem(qml.plugin_devices, "lightning.gpu", None)  # making it would fail
    settings = compose([*TINY, "model.head.backend=lightning.gpu", "device=cpu"])
    workers = Placement(settings).workers([make_plan(settings)] * 9, 1e5)
    assert [worker.environment()["CUDA_VISIBLE_DEVICES"] for worker in workers] == ["0", "1"]


def test_work_for_a_gpu_goes_only_to_a_worker_that_has_one(monkeypatch):
    class Process:
        def __init__(self, worker):
            self.gpu = worker.gpu

        start = close = lambda *_: None

        def result(self):
            return self.gpu

    monkeypatch.setattr(executors, "NewProcess", Process)
    with executors.LocalExecutor([Worker(1), Worker(1, "cuda:0"), Worker(1)], may_fork=True) as executor:
        futures = executor.submit_all([executors.Work(print, needs_gpu) for needs_gpu in [False, True] * 20])
        assert {future.result() for future in futures[1::2]} == {"cuda:0"}


@pytest.mark.parametrize(
    ("settings", "earlier", "expected"),
    [
        ([], None, "cpu"),
        (["recipe.epochs=100000", "jobs=1"], None, "cpu"),
        (["model=shallow_fbcsp"], None, "cuda"),
        (["model.head.n_qubits=13"], None, "cuda"),
        (["model.head.n_qubits=22"], None, "cpu"),  # whose states would not fit on the card
        (["model=shallow_fbcsp", "model.head.kind=quantum", "model.head.backend=default.qubit"], None, "cpu"),
        (["recipe.precision=16-mixed"], None, "cuda"),
        (["model=shallow_fbcsp"], "cpu", "cpu"),
        ([], "cuda", "cuda"),
        ([], "auto", "cpu"),  # it began on SLURM
        (["model=tangent_lr", "device=cuda"], None, "cpu"),
    ],
)
def test_auto_goes_by_the_model(cards, settings, earlier, expected):
    cards.append(Card("cuda:0", 8 * GIB))
    settings = compose([*TINY, *settings])
    assert Placement(settings).with_devices([make_plan(settings)], [earlier])[0].device == expected


@pytest.mark.parametrize(("shape", "expected"), [((22, 438), "cpu"), ((64, 128), "cuda"), ((22, 1000), "cuda")])
def test_auto_goes_by_the_size_of_a_trial(cards, shape, expected):
    cards.append(Card("cuda:0", 8 * GIB))
    np.savez("trials.npz", X=noise(20, *shape), y=[0, 1] * 10, sfreq=128)
    settings = compose(["data=files", "data.path=trials.npz", "data.resample=none"])
    assert Placement(settings).with_devices([make_plan(settings)], [None])[0].device == expected


def test_auto_leaves_a_gpu_that_lacks_the_networks_float64(monkeypatch):
    fitter = make_plan(compose([*TINY, "model=shallow_fbcsp"])).fitter
    network = fitter.build()
    network.register_buffer("exact", torch.zeros(1, dtype=torch.float64))
    monkeypatch.setattr(fitter, "build", lambda: network)
    assert fitter.suits_gpu(torch.device("mps")) == (False, "mps has no float64")


def test_a_machine_with_a_gpu_forks_no_workers(monkeypatch):
    monkeypatch.setattr(executors, "_UNSAFE_TO_FORK", ())
    monkeypatch.setattr(executors.threading, "active_count", lambda: 1)
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    assert not executors.can_fork()


def test_a_worker_of_a_pool_runs_its_folds_itself(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert len(cards_of_workers(0, 9, "jobs=2")) == 1


@pytest.mark.parametrize("without_gradients", [torch.no_grad, torch.inference_mode])
def test_steps_ahead_of_a_run_work_where_the_caller_has_turned_gradients_off(without_gradients):
    plan = make_plan(compose([*TINY, "device=cpu"]))
    with without_gradients():
        assert ready_to_fork([plan])
        assert step_seconds(plan.fitter.build(), plan.fitter.shape, 2, "cpu", n_steps=1) > 0


def test_a_run_says_and_records_its_device_and_keeps_it(cli, cards, monkeypatch):
    assert "on cpu" in cli("train", *TINY, "out=run").err
    results = json.loads(Path("run/results.json").read_text())
    assert results["device"] == results["folds"][0]["device"] == "cpu"
    cards.append(Card("cuda:0", 8 * GIB))
    monkeypatch.setattr("qeegnet.fitting.network._MANY_CHANNELS", 0)
    next(Path("run").rglob("result.json")).unlink()
    assert train(*TINY, "out=run")["device"] == "cpu"


def test_kernels_are_compiled_before_a_folds_clock_starts(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("qeegnet.runs.job.time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr("qeegnet.fitting.network.NetworkFitter.warm_up", lambda *_: now.__setitem__(0, 1e6))
    assert train(*TINY)["folds"][0]["seconds"] == 0 < now[0]


def test_doctor_finds_the_cpu_right_and_names_a_device_that_is_not(cli, cards, monkeypatch):
    status, out, _ = cli("doctor")
    assert status == 0 and "cpu, our kernels" in out and f"{torch.__version__.partition('+')[0]}" in out

    cards.append(Card("mps:0", fault="no Metal"))
    monkeypatch.setattr(
        "qeegnet.models.eegnet.backbone.run_mixed_first",
        lambda layers, x: type(layers).__base__.forward(layers, x) * 1.01,
    )
    monkeypatch.setattr(doctor, "step_seconds", lambda *_: 1.0)
    status, _, err = cli("doctor")
    assert status == 1 and "plain torch: it gives other numbers" in err and "mps:0 (no Metal)" in err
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
