"""`qeegnet export`"""

from pathlib import Path

from qeegnet.atomic import write_bytes, write_text
from qeegnet.errors import InputError
from qeegnet.inference.decoder import Decoder
from qeegnet.inference.loading import read_adapted
from qeegnet.inference.onnx import as_onnx
from qeegnet.quantum.drawing import as_qasm
from qeegnet.workflows.predict import require_new


def export(path: Path, kind: str, output: Path, allow_code: bool) -> None:
    require_new(output, [str(path)])
    checkpoint = read_adapted(path, allow_code, {}).ideal()
    if kind == "onnx":
        return write_bytes(output, as_onnx(checkpoint))
    if (layer := Decoder(checkpoint).quantum_layer) is None:
        raise InputError(f"{path} has no circuit of the built-in family, so there is nothing to write as QASM.")
    write_text(output, as_qasm(layer.circuit, layer.angles().flatten().tolist()))
