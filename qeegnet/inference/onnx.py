"""A network with its circuit as ONNX, to run with neither torch nor PennyLane."""

import json
import logging
import warnings

import torch
from torch import Tensor, nn

from qeegnet import __version__
from qeegnet.data.preprocessing.preprocessor import STEPS
from qeegnet.errors import InputError, first_line
from qeegnet.inference.checkpoint import Checkpoint
from qeegnet.inference.runners import NetworkRunner


class _Deployed(nn.Module):
    """`Decoder.classify`: the fitted scaling, the network, and a softmax."""

    mean: Tensor
    std: Tensor

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__()
        self.network = NetworkRunner(checkpoint, torch.device("cpu")).network
        self.register_buffer("mean", torch.from_numpy(checkpoint.scaler.mean))
        self.register_buffer("std", torch.from_numpy(checkpoint.scaler.std))

    def forward(self, trials: Tensor) -> Tensor:
        return self.network((trials - self.mean) / self.std).softmax(1)


def as_onnx(checkpoint: Checkpoint) -> bytes:
    """Input `trials` (batch, chans, times) gives `probabilities`. The circuit is exact, with no shots or noise."""
    try:
        import onnxscript  # noqa: F401
    except ImportError:
        raise InputError('ONNX export needs its extra. In the qeegnet checkout, run: pip install ".[onnx]"') from None
    if checkpoint.model.classifier:
        raise InputError(
            f"model={checkpoint.model.preset} is a pipeline, and ONNX export takes networks. Use qeegnet.load."
        )
    shape, logger = checkpoint.shape, logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                _Deployed(checkpoint.ideal()).eval(),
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
        logger.setLevel(level)
    assert program is not None
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # stack traces, with this machine's paths
    names = {"channels", "units", "cut"}
    facts = {
        "classes": list(checkpoint.classes),
        "ch_names": list(shape.ch_names or checkpoint.layout.ch_names),
        "sfreq": shape.sfreq,
        "units": "uV",
        "preprocessing": {
            "order": list(STEPS),
            "channels": checkpoint.layout.ch_names,
            **checkpoint.data.model_dump(mode="json", include={"events", "tmin", "tmax", "window", *STEPS} - names),
            "alignment_reference": None if checkpoint.reference is None else checkpoint.reference.tolist(),
            "inside_the_graph": ["scale"] * (checkpoint.data.scale == "channel"),
        },
        "qeegnet": __version__,
    }
    program.model.metadata_props.update({name: json.dumps(value) for name, value in facts.items()})
    return program.model_proto.SerializeToString()
