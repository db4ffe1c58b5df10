"""`qeegnet doctor`: what this machine can run, whether it gives the right numbers, and how fast."""

import copy
import platform
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

import torch
from joblib import cpu_count
from torch import Tensor

from qeegnet.devices import gpu_property, opened, present_gpus, why_no_gpu
from qeegnet.errors import first_line
from qeegnet.kernels import plain_torch
from qeegnet.memory import host_memory
from qeegnet.models import QEEGNet
from qeegnet.models.eegnet.layers import EEGNetLayers
from qeegnet.runs.results import versions
from qeegnet.training.timing import step_seconds

# Each extra's packages.
EXTRAS = {
    "braindecode": ["braindecode"],
    "gpu": ["pennylane-lightning-gpu"],
    "ibm": ["pennylane-qiskit", "qiskit-aer", "qiskit-ibm-runtime"],
    "live": ["mne-lsl"],
    "onnx": ["onnxscript", "onnxruntime"],
    "qiskit": ["qiskit", "qiskit-qasm3-import"],
    "parquet": ["pyarrow"],
    "slurm": ["submitit"],
    "umap": ["umap-learn"],
}
SHAPE, BATCH_SIZE = (22, 438), 32
_CPU_TOLERANCE, _GPU_TOLERANCE = 1e-3, 2e-2  # GPUs may convolve with fewer digits


class Finding(NamedTuple):
    """Errors are relative to the largest of the right values."""

    device: str
    output_error: float | None = None
    gradient_error: float | None = None
    seconds: float | None = None  # of a step
    fault: str | None = None


def machine() -> dict[str, str]:
    found = {"system": f"{platform.system()} on {platform.machine()}"}
    found["processor"] = f"{cpu_count()} cores, {torch.backends.cpu.get_cpu_capability()}"
    return found | {"memory": f"{host_memory() / 2**30:.0f} GiB"} | versions()


def extras() -> dict[str, str | None]:
    """The versions of each one's packages, or None if one is missing."""
    found: dict[str, str | None] = {}
    for extra, packages in EXTRAS.items():
        try:
            found[extra] = ", ".join(f"{package} {version(package)}" for package in packages)
        except PackageNotFoundError:
            found[extra] = None
    return found


def examine_devices() -> Iterator[Finding]:
    """Each trains QEEGNet for a step, beside the CPU in double precision with its layers run one by one."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        network, trials = QEEGNet(*SHAPE, 4, dropout=0), torch.randn(8, *SHAPE)
    reference = copy.deepcopy(network).double()
    with plain_torch():
        expected = _with_gradients(reference, reference.head(EEGNetLayers.forward(reference.backbone, trials.double())))

    yield _examine("cpu, our kernels", "cpu", network, trials, expected)
    with plain_torch():
        plain = _examine("cpu, plain torch", "cpu", network, trials, expected)
    yield plain
    if reason := why_no_gpu():
        yield Finding("the GPU", fault=reason.rstrip("."))
    for card in map(opened, present_gpus()):
        if card.fault:
            yield Finding(card.name, fault=str(why_no_gpu([card])).rstrip("."))
        else:
            title = ", ".join(filter(None, [card.name, gpu_property(torch.device(card.name), "name")]))
            yield _examine(title, card.name, network, trials, expected)


def _with_gradients(network: torch.nn.Module, logits: Tensor) -> list[Tensor]:
    gradients = torch.autograd.grad(logits.sin().sum(), list(network.parameters()))
    return [values.detach().cpu().double() for values in (logits, torch.cat([one.flatten() for one in gradients]))]


def _examine(title: str, device: str, network: QEEGNet, trials: Tensor, expected: list[Tensor]) -> Finding:
    try:
        moved = copy.deepcopy(network).to(device)
        found = _with_gradients(moved, moved(trials.to(device)))
        seconds = step_seconds(network, network.shape, BATCH_SIZE, device)
    except Exception as error:  # whatever stops a step there is the finding
        return Finding(title, fault=first_line(error))
    errors = [
        float((ours - right).abs().max() / right.abs().max()) for ours, right in zip(found, expected, strict=True)
    ]
    agrees = all(error < (_CPU_TOLERANCE if device == "cpu" else _GPU_TOLERANCE) for error in errors)
    return Finding(title, errors[0], errors[1], seconds, None if agrees else "it gives other numbers than the CPU")
