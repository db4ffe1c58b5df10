"""`qeegnet export`"""

from pathlib import Path

from qeegnet.atomic import write_text
from qeegnet.errors import InputError
from qeegnet.inference.decoder import load
from qeegnet.quantum.drawing import as_qasm
from qeegnet.workflows.predict import require_new


def export(checkpoint: Path, kind: str, output: Path, allow_code: bool) -> None:
    require_new(output, [str(checkpoint)])
    layer = load(checkpoint, allow_code=allow_code).quantum_layer
    if layer is None:
        raise InputError(f"{checkpoint} has no circuit of the built-in family, so there is nothing to write as QASM.")
    write_text(output, as_qasm(layer.circuit, layer.angles().flatten().tolist()))
