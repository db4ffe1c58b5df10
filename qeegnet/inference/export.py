"""A trained model in other formats: its network as ONNX, or its circuits as OpenQASM."""

import json
import logging
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from qeegnet import __version__
from qeegnet.atomic import first_bytes, require_replaceable, write_bytes, write_text
from qeegnet.data.preprocessing.preprocessor import STEPS
from qeegnet.errors import ForeignError, InputError, first_line, foreign_call
from qeegnet.file_names import path_for_each
from qeegnet.models.own_modules import survey_of
from qeegnet.quantum import CircuitLayer
from qeegnet.quantum.finding import replace_layer
from qeegnet.quantum.qasm import as_qasm
from qeegnet.quantum.trained import MOST_QUBITS, TrainedCircuit
from qeegnet.stored.checkpoint import Checkpoint, StoredCircuit
from qeegnet.stored.preprocessing import SHAPES_TRIALS, Preprocessing


def export(checkpoint: Checkpoint, path: Path, format: str | None) -> list[Path]:
    """The circuits are exact in either format, with no shots or noise. Returns the files that it has written."""
    format = format or path.suffix.removeprefix(".").lower()
    if format not in ("onnx", "qasm"):
        raise InputError(f'"{format}" is no format to export {path.name} in. Give format="onnx" or format="qasm".')
    predictor = checkpoint.exact_predictor()
    network, circuits = predictor.network, predictor.circuits
    if format == "onnx" and network is None:
        name = checkpoint.model.name
        raise InputError(f"model={name} is a pipeline, and ONNX export takes networks. Use qeegnet.load.")
    obstacles = [f"{name} runs on PennyLane as written" for name, layer in circuits.items() if layer.engine is None]
    obstacles += survey_of(network, checkpoint.shape).obstacles if network is not None else []
    if obstacles:
        raise InputError(f"{format.upper()} cannot hold every circuit of this model: {'; '.join(obstacles)}.")
    paths = path_for_each(path, circuits) if format == "qasm" else {"": path}
    if not paths:
        raise InputError("This model has no circuit that we can describe, so there is nothing to write as QASM.")
    for target in paths.values():
        require_replaceable(target, f"an export of ours as {format.upper()}", partial(_is_export, format))
    if format == "qasm":
        for name, layer in circuits.items():
            description, weights = StoredCircuit.of(layer)
            assert description is not None and weights is not None
            write_text(paths[name], as_qasm(description, weights.tolist()))
    elif network is not None:
        write_bytes(path, _as_onnx(_with_short_circuits(network, circuits.values()), checkpoint.preprocessing))
    return list(paths.values())


def _is_export(format: str, path: Path) -> bool:
    """Our QASM opens with its gate `model`, and our ONNX ends with the metadata."""
    if format == "qasm":
        return first_bytes(path).startswith(b'OPENQASM 2.0;\ninclude "qelib1.inc";\ngate model(')
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2**20))
        return b"\n\x07qeegnet\x12" in file.read()


def _with_short_circuits(network: nn.Module, circuits: Iterable[CircuitLayer]) -> nn.Module:
    """Many gates, or many calls, would take minutes to trace on the general simulator."""
    for layer in circuits:
        if layer.engine and layer.n_qubits <= MOST_QUBITS and not layer.engine.is_mixed:
            trained = TrainedCircuit(layer.engine.description, layer.all_weights())
            network = replace_layer(network, layer, layer.in_its_place(trained))
    return network


class _Deployed(nn.Module):
    """`Decoder.classify`: the fitted scaling, the network, and a softmax."""

    mean: Tensor
    std: Tensor

    def __init__(self, network: nn.Module, trained: Preprocessing) -> None:
        super().__init__()
        self.network, self.scales_each_trial = network, _scales_each_trial(trained)
        self.limit = trained.scaler.limit
        self.register_buffer("mean", torch.from_numpy(trained.scaler.mean))
        self.register_buffer("std", torch.from_numpy(trained.scaler.std))

    def forward(self, trials: Tensor) -> Tensor:
        if self.scales_each_trial:
            low, high = trials.amin((1, 2), keepdim=True), trials.amax((1, 2), keepdim=True)
            trials = (trials - (high + low) / 2) / torch.where(high > low, (high - low) / 2, 1)
        scaled = (trials - self.mean) / self.std
        return self.network(scaled if self.limit is None else scaled.clamp(-self.limit, self.limit)).softmax(1)


def _scales_each_trial(trained: Preprocessing) -> bool:
    """The graph cannot if that takes channels which `data.keep` then leaves out."""
    return trained.data.scale == "trial" and trained.shape.n_chans == len(trained.layout.ch_names)


@torch.no_grad()
def _require_same_outputs(graph: bytes, deployed: _Deployed, n_chans: int, n_times: int) -> None:
    """The exporter of torch 2.6 writes some networks wrongly, without a word."""
    import onnxruntime

    trials = deployed.mean + deployed.std * torch.randn(2, n_chans, n_times, generator=torch.Generator().manual_seed(0))
    try:
        with foreign_call():
            (found,) = onnxruntime.InferenceSession(graph).run(None, {"trials": trials.numpy()})
    except ForeignError:
        found = None
    if found is None or not torch.allclose(torch.from_numpy(found), deployed(trials), atol=1e-4):
        raise InputError(f"Torch {torch.__version__} writes this model wrongly as ONNX. Export it with 2.9 or later.")


def _as_onnx(network: nn.Module, trained: Preprocessing) -> bytes:
    """The input `trials` of (batch, chans, times) gives `probabilities`."""
    try:
        from onnxscript import ir
    except ImportError:
        raise InputError('ONNX export needs its extra. In the qeegnet checkout, run: pip install ".[onnx]"') from None
    shape = trained.shape
    levels = {logger: logger.level for logger in map(logging.getLogger, ("torch.onnx", "onnxscript"))}
    for logger in levels:  # they warn of optimisations that they skip
        logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), foreign_call():
            program = torch.onnx.export(
                deployed := _Deployed(network, trained).eval(),
                (torch.zeros(3, shape.n_chans, shape.n_times),),
                input_names=["trials"],
                output_names=["probabilities"],
                # Only with a name does torch try again in strict mode, which can follow len(x).
                dynamic_shapes=({0: "batch" if torch.__version__ >= "2.9" else torch.export.Dim("batch", max=2**24)},),
                dynamo=True,  # the default only from torch 2.9
                verbose=False,
            )
    except ForeignError as error:
        fix = "Use qeegnet.load."
        if torch.__version__ < "2.9":
            fix = "An older torch needs an onnxscript of its own time, such as 0.2.7 for 2.6. Or upgrade torch."
        reason = first_line(error.cause.__cause__ or error.cause)
        raise InputError(f"This model cannot be written as ONNX ({reason}). {fix}") from error
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
    assert program is not None
    if isinstance((program.model.graph.inputs[0].shape or [None])[0], int):
        raise InputError(
            "As ONNX, this model would take one size of batch. Use torch 2.9 or later, and in your own modules "
            "x.shape[0] for len(x)."
        )
    if torch.__version__ < "2.9":
        _require_same_outputs(program.model_proto.SerializeToString(), deployed, shape.n_chans, shape.n_times)
    for node in ir.traversal.RecursiveGraphIterator(program.model.graph):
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
            "inside_the_graph": ["scale", *["clip"] * bool(trained.scaler.limit)]
            if trained.data.scale == "channel" or _scales_each_trial(trained)
            else [],
        },
        "qeegnet": __version__,
    }
    program.model.metadata_props.update({name: json.dumps(value) for name, value in facts.items()})
    return program.model_proto.SerializeToString()
