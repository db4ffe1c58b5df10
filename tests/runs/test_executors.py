import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch
from joblib.externals.loky.process_executor import TerminatedWorkerError
from lightning.pytorch import Callback

from qeegnet import train
from qeegnet.cli import main
from qeegnet.errors import RunError
from qeegnet.quantum import remote
from qeegnet.runs import executors
from qeegnet.runs.placement import Worker
from qeegnet.runs.settings import compose
from tests.processes import started, wait_for
from tests.recordings import TINY

SETTINGS = [*TINY, "split=loso"]


def predictions(folder):
    return Path(folder, "predictions.csv").read_bytes()


@pytest.mark.slow
def test_two_jobs_give_the_numbers_of_one_job_with_two_threads():
    settings, threads = (
        ["--models", "qeegnet,eegnet,tangent_lr", *SETTINGS, "data.simulation.n_trials=60"],
        torch.get_num_threads(),
    )
    torch.set_num_threads(2)
    assert [main(["compare", *settings, f"jobs={jobs}", f"out={jobs}"]) for jobs in (1, 2)] == [0, 0]
    torch.set_num_threads(threads)
    assert all(predictions(f"1/{name}") == predictions(f"2/{name}") for name in ("qeegnet", "eegnet", "tangent_lr"))


def test_a_worker_that_dies_costs_only_its_own_work():
    with executors.executing(compose([]), [Worker(3)], Path(), may_fork=False) as executor:
        died, lived, failed = (
            executor.submit(*call) for call in [(os._exit, 9), (os.getenv, "OMP_NUM_THREADS"), (int, "x")]
        )
        assert (
            isinstance(died.exception(), RunError)
            and lived.result() == "3"
            and isinstance(failed.exception(), ValueError)
        )


FORKING = """
import multiprocessing, os, sys, time, numba, torch
from functools import partial
from qeegnet.runs.executors import LocalExecutor
from qeegnet.runs.placement import Worker

def in_threads():
    return float(torch.ones(2000, 2000).sin().sum()), torch.get_num_threads(), hasattr(sys, "inherited")

def fail():
    class Local(Exception): ...
    raise Local

def compile_and_start_a_process():
    numba.core.config.reload_config()  # as each compilation does
    child = multiprocessing.get_context("fork").Process()
    child.start()
    child.join()

os.environ["NUMBA_NUM_THREADS"] = "1"
numba.core.config.reload_config()
numba.get_num_threads()
torch.accelerator.is_available = lambda: False  # so that a machine with a GPU forks too
torch.set_num_threads(2)
sys.inherited = in_threads()
executor = LocalExecutor([Worker(2)], may_fork=True)  # it is left open, which must not hold up the exit
futures = list(map(executor.submit, [in_threads, fail, compile_and_start_a_process, partial(os._exit, 9)]))
print(futures[0].result() == (sys.inherited[0], 2, True), *(type(one.exception()).__name__ for one in futures[1:]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_forked_worker_has_its_parents_imports_and_threads_of_its_own():
    printed = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, timeout=120).stdout
    assert printed.split() == ["True", "Local", "NoneType", "RunError"]


def test_forks_are_ended_if_a_later_one_cannot_start(monkeypatch):
    first = Mock()
    monkeypatch.setattr(executors, "can_fork", lambda: True)
    monkeypatch.setattr(executors, "Fork", Mock(side_effect=[first, OSError(24, "Too many open files")]))
    with pytest.raises(RunError, match=r"Only 1 of 2 workers could start \(Too many open files\)"):
        executors.LocalExecutor([Worker(1)] * 2, may_fork=True)
    first.close.assert_called_once()


@pytest.mark.parametrize("error", [BrokenPipeError(), TerminatedWorkerError()])
def test_a_worker_that_died_while_idle_costs_no_work(monkeypatch, error):
    dead = Mock(start=Mock(side_effect=[None, error]), result=lambda: "first")
    monkeypatch.setattr(executors, "NewProcess", Mock(side_effect=[dead, Mock(result=lambda: "second")]))
    with executors.LocalExecutor([Worker(1)], may_fork=False) as executor:
        assert [executor.submit(print).result() for _ in range(2)] == ["first", "second"]


@pytest.mark.slow
def test_slurm_work_runs_through_submitits_local_executor(small_run, monkeypatch):
    monkeypatch.setattr(executors.SlurmExecutor, "cluster", "local")
    assert train(*SETTINGS, "executor=slurm", "out=run")["complete"] and predictions("run") == predictions(small_run)


def test_sbatch_gets_an_array_with_the_settings_and_its_refusal_is_explained(refused, monkeypatch):
    for name in ("sbatch", "srun"):
        Path(name).write_text(
            '#!/bin/sh\ncp "$1" script.sh\necho "sbatch: error: invalid partition specified: gpu" >&2\nexit 1\n'
        )
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    slurm = ["slurm.partition=gpu", "slurm.minutes=7", "slurm.memory_gb=3", "slurm.gpus=1", "jobs=5", "device=cuda"]
    assert "invalid partition" in refused("train", *SETTINGS, "executor=slurm", *slurm, "out=run")
    lines = set(Path("script.sh").read_text().replace("#SBATCH ", "").splitlines())
    assert {"--array=0-1%2", "--partition=gpu", "--time=7", "--mem=3GB", "--gpus-per-node=1"} <= lines


@pytest.mark.slow
@pytest.mark.skipif(
    not os.environ.get("QEEGNET_TEST_SLURM"), reason="set QEEGNET_TEST_SLURM=1, as root, with slurm-wlm installed"
)
def test_a_real_slurm_runs_a_comparison_and_a_sweep_and_requeues_a_preempted_job(monkeypatch):
    script, cluster = Path(__file__).parents[1] / "slurm.sh", Path("cluster").absolute()
    monkeypatch.setenv("SLURM_CONF", str(cluster / "slurm.conf"))
    settings, slurm = ["--models", "qeegnet", *SETTINGS, "recipe.epochs=500"], ["executor=slurm", "slurm.memory_gb=2"]
    try:
        subprocess.run([script, "start", cluster], check=True)
        with started("compare", *settings, *slurm, "out=c") as process:
            wait_for(lambda: list(Path("c").glob("qeegnet/folds/subject-1*/last.ckpt")), process)
            subprocess.run(["scancel", "--signal=USR2", "1_0"], check=True)  # what SLURM sends ahead of a pre-emption
            assert process.wait(600) == 0, process.stderr.read()
        with started("sweep", "eegnet", "--trials", 3, *TINY, *slurm, "jobs=2", "out=s") as process:
            assert process.wait(600) == 0, process.stderr.read()
    finally:
        subprocess.run([script, "stop", cluster], check=True)
    assert any("Requeued job" in path.read_text() for path in Path("c").rglob("*_log.*"))
    assert [trial["state"] for trial in json.loads(Path("s/sweep.json").read_text())["trials"]] == ["complete"] * 3
    train(*settings[2:], "out=here")
    assert predictions("here") == predictions("c/qeegnet")


def test_a_line_break_in_out_never_reaches_slurms_script(refused):
    assert "line break" in refused("train", *TINY, "executor=slurm", "out=run\ntouch marker")
    assert not list(Path().rglob("*.sh"))


def test_under_lightning_sigterm_still_goes_to_whoever_had_it():
    """Submitit ignores the SIGTERM that begins a pre-emption, and requeues the job at a later signal."""
    heard = []

    class Preempt(Callback):
        def on_train_batch_end(self, *_):
            os.kill(os.getpid(), signal.SIGTERM)

    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(True))
    try:
        assert train(*TINY, callbacks=Preempt())["complete"] and heard
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_worker_that_is_stopped_cancels_its_jobs_at_a_remote_device():
    def wait_in_a_queue(folder):
        job = SimpleNamespace(in_final_state=bool, job_id=str, cancel=(folder / "cancelled").touch)
        with remote.awaiting() as sent:
            sent(job)
            (folder / "sent").touch()
            time.sleep(600)

    with executors.LocalExecutor([Worker(1)], may_fork=False) as executor:
        executor.submit(wait_in_a_queue, Path.cwd())
        wait_for(Path("sent").exists)
    assert Path("cancelled").exists()
