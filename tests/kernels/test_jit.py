import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qeegnet
from qeegnet.kernels.jit import kernel

# Prints the largest error against plain torch, and how many kernels came from the cache.
CHECK = """
import sys, torch, qeegnet
from qeegnet.quantum import QuantumLayer
from qeegnet.quantum.compiled import kernels
layer, x = QuantumLayer().to(getattr(torch, sys.argv[1])), torch.randn(20, 4).to(getattr(torch, sys.argv[1]))
with qeegnet.plain_torch():
    expected = layer(x)
print((layer(x) - expected).abs().max().item() < 1e-5, kernels.forward.stats.cache_hits.total())
"""


def check(*dtypes, **environment):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | environment
    command = [sys.executable, "-c", CHECK]
    running = [
        subprocess.Popen([*command, dtype], env=environment, stdout=subprocess.PIPE, text=True) for dtype in dtypes
    ]
    return [process.communicate()[0].strip() for process in running]


@pytest.mark.slow
def test_two_processes_compile_at_once_and_both_results_are_cached():
    cache = os.path.abspath("cache")
    assert check("float32", "float64", NUMBA_CACHE_DIR=cache) == ["True 0"] * 2
    assert check("float32", "float64", NUMBA_CACHE_DIR=cache) == ["True 1"] * 2
    for index in Path(cache).rglob("*.nbi"):
        index.write_bytes(b"damaged")
    assert check("float32", NUMBA_CACHE_DIR=cache) == ["True 0"]


@pytest.mark.slow
def test_an_install_with_nowhere_to_write_works():
    """Files stand where the cache folders would go, which stops root too."""
    shutil.copytree(Path(qeegnet.__file__).parent, "qeegnet", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [Path(), *(path for path in Path().rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = os.path.abspath("__pycache__")
    assert check("float32", HOME=blocked, XDG_CACHE_HOME=blocked) == ["True 0"]
    assert not list(Path().rglob("*.nbi"))


def test_a_kernel_still_compiles_when_numbas_cache_has_changed(monkeypatch):
    monkeypatch.delattr("numba.core.caching.Cache._index_key")
    doubled = kernel(lambda x: 2 * x)
    assert doubled(21) == 42 and doubled.stats.cache_path is None


@pytest.mark.slow
def test_the_kernels_hold_on_a_processor_with_narrow_registers():
    root = Path(__file__).parents[2]
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": os.path.abspath("cache")}
    command = [sys.executable, "-m", "pytest", "-q", "tests/models/test_fused.py", "tests/quantum/test_compiled.py"]
    assert subprocess.run(command, cwd=root, env=environment).returncode == 0
