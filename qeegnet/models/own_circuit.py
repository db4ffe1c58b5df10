"""The circuit that `model.head.code` names, loaded once."""

import logging
from functools import lru_cache, partial
from types import FunctionType
from typing import TYPE_CHECKING, Any

from torch import nn

from qeegnet.errors import counted
from qeegnet.own_code import Code, name_of, resolve, unwrapped
from qeegnet.quantum.description import Description
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.layer import load_circuit

if TYPE_CHECKING:
    from qeegnet.quantum.importing.loading import Loaded

log = logging.getLogger("qeegnet")

SETTING = "model.head.code"


def is_module(reference: str) -> bool:
    """Whether the user's head is a torch module, and not a circuit. This runs their code."""
    code = unwrapped(resolve(reference, SETTING))
    if isinstance(code, type):
        return issubclass(code, nn.Module)
    is_torch_layer = hasattr(code, "qnode") and hasattr(code, "qnode_weights")
    return isinstance(code, nn.Module) and not is_torch_layer


def own_circuit(reference: str, settings: CircuitSettings) -> "Description | Loaded":
    """A checkpoint's description, or what became of the user's code."""
    code = resolve(reference, SETTING)
    if isinstance(code, Description):
        return code
    from qeegnet.quantum.importing.surroundings import Surroundings

    sizes = settings.n_qubits, settings.n_layers, settings.readout
    kept = _kept(reference, Code.named(reference).digest, sizes)
    if kept.get("code") != code or kept["surroundings"].have_changed() or kept["may_change_unseen"]:
        loaded, before = load_circuit(code, settings, _name(reference)), kept.get("loaded")
        surroundings = Surroundings(loaded.source.function, *[code] * isinstance(code, partial | FunctionType))
        is_traced = loaded.description and not loaded.source.second_opinion  # from the user's own PennyLane function
        if kept.get("code") != code or before is None or before.description != loaded.description:
            _announce(loaded)
        kept.update(
            code=code, loaded=loaded, surroundings=surroundings, may_change_unseen=is_traced and surroundings.doubt
        )
    return kept["loaded"]


def description_of(reference: str, settings: CircuitSettings) -> Description | None:
    """None for a torch module, and for a circuit that cannot be compiled."""
    if is_module(reference):
        return None
    circuit = own_circuit(reference, settings)
    return circuit if isinstance(circuit, Description) else circuit.description


@lru_cache(maxsize=8)
def _kept(reference: str, text: str | None, sizes: tuple[Any, ...]) -> dict[str, Any]:
    return {}


def _name(reference: str) -> str:
    """Empty where the circuit knows a better one than its class's."""
    return "" if name_of(reference) in ("TorchLayer", "QuantumCircuit") else name_of(reference)


def _announce(loaded: "Loaded") -> None:
    if (description := loaded.description) is not None:
        sizes = [
            counted(description.circuit.n_qubits, "qubit"),
            counted(description.n_inputs, "input"),
            counted(loaded.source.n_weights, "weight"),
            counted(description.n_outputs, "output"),
        ]
        log.info("%s is compiled: %s", description.name, ", ".join(sizes))
