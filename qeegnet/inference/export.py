"""A trained model in other formats: its network as ONNX, or its circuit as OpenQASM."""

import json
import logging
import warnings
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from qeegnet import __version__
from qeegnet.atomic import first_bytes, require_replaceable, write_bytes, write_text
from qeegnet.data.preprocessing.preprocessor import STEPS
from qeegnet.errors import InputError, first_line
from qeegnet.quantum import CircuitLayer
from qeegnet.quantum.qasm import as_qasm
from qeegnet.quantum.trained import MOST_QUBITS, TrainedCircuit
from qeegnet.stored.checkpoint import Checkpoint
from qeegnet.stored.preprocessing import SHAPES_TRIALS, Preprocessing


def export(checkpoint: Checkpoint, path: Path, format: str | None) -> None:
    """The circuit is exact in either format, with no shots or noise."""
    format = format or path.suffix.removeprefix(".").lower()
    if format not in ("onnx", "qasm"):
        raise InputError(f'"{format}" is no format to export {path.name} in. Give format="onnx" or format="qasm".')
    require_replaceable(path, f"an export of ours as {format.upper()}", partial(_is_export, format))
    predictor = checkpoint.ideal().predictor(torch.device("cpu"))
    if format == "qasm":
        if not predictor.circuits or (engine := predictor.circuits[0].engine) is None:
            raise InputError("This model has no circuit that we can describe, so there is nothing to write as QASM.")
        return write_text(path, as_qasm(engine.description, predictor.circuits[0].all_weights().flatten().tolist()))
    if predictor.network is None:
        name = checkpoint.model.name
        raise InputError(f"model={name} is a pipeline, and ONNX export takes networks. Use qeegnet.load.")
    if any(layer.engine is None for layer in predictor.circuits):
        raise InputError("This model's circuit runs on PennyLane, which ONNX cannot hold. Use qeegnet.load.")
    _shorten_circuits(predictor.network)
    write_bytes(path, _as_onnx(predictor.network, checkpoint.preprocessing))


def _is_export(format: str, path: Path) -> bool:
    """Our QASM opens with its gate `model`, and our ONNX ends with the metadata."""
    if format == "qasm":
        return first_bytes(path).startswith(b'OPENQASM 2.0;\ninclude "qelib1.inc";\ngate model(')
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2**20))
        return b"\n\x07qeegnet\x12" in file.read()


def _shorten_circuits(network: nn.Module) -> None:
    """A user's gates decompose into many, which would take minutes to trace on the general simulator."""
    for name, layer in list(network.named_modules()):
        if type(layer) is CircuitLayer and layer.engine and layer.n_qubits <= MOST_QUBITS:
            settings = layer.settings
            if not (settings.shots or settings.gate_noise or settings.readout_error):
                network.set_submodule(name, TrainedCircuit(layer.engine.description, layer.weight))


class _Deployed(nn.Module):
    """`Decoder.classify`: the fitted scaling, the network, and a softmax."""

    mean: Tensor
    std: Tensor

    def __init__(self, network: nn.Module, trained: Preprocessing) -> None:
        super().__init__()
        self.network, self.scales_each_trial = network, _scales_each_trial(trained)
        self.register_buffer("mean", torch.from_numpy(trained.scaler.mean))
        self.register_buffer("std", torch.from_numpy(trained.scaler.std))

    def forward(self, trials: Tensor) -> Tensor:
        if self.scales_each_trial:
            low, high = trials.amin((1, 2), keepdim=True), trials.amax((1, 2), keepdim=True)
            trials = (trials - (high + low) / 2) / torch.where(high > low, (high - low) / 2, 1)
        return self.network((trials - self.mean) / self.std).softmax(1)


def _scales_each_trial(trained: Preprocessing) -> bool:
    """The graph cannot if that takes channels which `data.keep` then leaves out."""
    return trained.data.scale == "trial" and trained.shape.n_chans == len(trained.layout.ch_names)


def _as_onnx(network: nn.Module, trained: Preprocessing) -> bytes:
    """The input `trials` of (batch, chans, times) gives `probabilities`."""
    try:
        import onnxscript  # noqa: F401
    except ImportError:
        raise InputError('ONNX export needs its extra. In the qeegnet checkout, run: pip install ".[onnx]"') from None
    shape = trained.shape
    levels = {logger: logger.level for logger in map(logging.getLogger, ("torch.onnx", "onnxscript"))}
    for logger in levels:  # they warn of optimisations that they skip
        logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                _Deployed(network, trained).eval(),
                (torch.zeros(3, shape.n_chans, shape.n_times),),
                input_names=["trials"],
                output_names=["probabilities"],
                dynamic_shapes=({0: "batch"},),
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise InputError(
            f"This model cannot be written as ONNX ({first_line(error.__cause__ or error)}). Use qeegnet.load."
        ) from error
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
    assert program is not None
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # stack traces, with this machine's paths
    facts = {
        "classes": list(trained.classes),
        "ch_names": list(shape.ch_names or trained.layout.ch_names),
        "sfreq": shape.sfreq,
        "units": "uV",
        "preprocessing": {
            "order": list(STEPS),
            "channels": trained.layout.ch_names,
            **trained.data.model_dump(mode="json", include=set(trained.data.names_with(SHAPES_TRIALS))),
            "alignment_reference": None if trained.reference is None else trained.reference.tolist(),
            "inside_the_graph": ["scale"] if trained.data.scale == "channel" or _scales_each_trial(trained) else [],
        },
        "qeegnet": __version__,
    }
    program.model.metadata_props.update({name: json.dumps(value) for name, value in facts.items()})
    return program.model_proto.SerializeToString()
