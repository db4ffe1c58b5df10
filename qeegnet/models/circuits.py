"""A network's circuits, wherever they sit: the settings reach them here, and a census says what they are."""

from typing import Any, TypedDict

from torch import nn

from qeegnet.errors import InputError, listing
from qeegnet.models.heads import ModuleHead
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.own_modules import survey_of
from qeegnet.models.shape import Shape
from qeegnet.quantum.controls import CONTROLS
from qeegnet.quantum.finding import Survey, circuit_layers
from qeegnet.quantum.layer import CircuitLayer
from qeegnet.quantum.rewriting import RUNNING, apply_control, apply_execution, chosen, require_reach, stand_ins

HEAD_CIRCUIT = "head.circuit"  # the name of a quantum head's


class CircuitRecord(TypedDict):
    name: str  # of its module
    source: str  # the user's function, or the kind of ours
    n_qubits: int
    n_inputs: int
    n_outputs: int
    n_weights: int
    rows: int  # for one trial
    entangled: bool | None  # None if it is not compiled
    runs_with: dict[str, Any]  # its back end, shots and noise, where they are not the exact default


class Census(TypedDict):
    circuits: list[CircuitRecord]
    controlled: list[str]  # the names of those that a control has changed or replaced
    obstacles: list[str]  # for each circuit that we cannot see or rewrite: why, and the way to mend it


def census_of(network: nn.Module, found: Survey) -> Census:
    changed = [name for name, layer in found.layers.items() if set(layer.rewrites) & set(CONTROLS)]
    records = [_record(name, layer, found.rows[name]) for name, layer in found.layers.items()]
    return {"circuits": records, "controlled": [*changed, *stand_ins(network)], "obstacles": found.obstacles}


def _record(name: str, layer: CircuitLayer, rows: int) -> CircuitRecord:
    settings = layer.effective_settings
    return {
        "name": name,
        "source": layer.name,
        "n_qubits": layer.n_qubits,
        "n_inputs": layer.n_inputs,
        "n_outputs": layer.n_outputs,
        "n_weights": layer.all_weights().numel(),
        "rows": rows,
        "entangled": layer.engine.description.is_entangled if layer.engine else None,
        "runs_with": {setting: getattr(settings, setting) for setting in RUNNING if setting in settings.changed()},
    }


def is_head_alone(census: Census | None) -> bool:
    """Whether its one circuit is, or was, that of a quantum head, which the settings under `model.head` describe."""
    if census is None:
        return True
    names = {record["name"] for record in census["circuits"]}.union(census["controlled"])
    return names <= {HEAD_CIRCUIT} and not census["obstacles"]


def head_running(settings: NetworkSettings) -> dict[str, Any]:
    head = settings.head
    return {name: getattr(head, name) for name in RUNNING if name in head.changed() and not settings.network}


def rewrite(network: nn.Module, settings: NetworkSettings, shape: Shape) -> None:
    """Apply `model.circuits` to a new network. For the head's circuits, `model.head` overrules it."""
    wanted, head = settings.circuits, None if settings.network else network.get_submodule("head")
    running, in_module = wanted.running(), isinstance(head, ModuleHead)  # a quantum head has taken its own settings
    if in_module and settings.head.control != "none":
        found = survey_of(network, shape)
        of_head = {name: layer for name, layer in found.layers.items() if name.startswith("head.")}
        require_reach(Survey(of_head, {}, found.obstacles), "model.head.control", "the head")
        apply_control(network, settings.head.control, of_head)
    if wanted.control != "none":
        layers = chosen(survey_of(network, shape), wanted.controlled, "model.circuits.control")
        apply_control(network, wanted.control, layers)
    if running:
        require_reach(survey_of(network, shape), listing(f"model.circuits.{name}" for name in running))
    for name, layer in circuit_layers(network).items() if running or in_module else ():
        own = head_running(settings) if name.startswith("head.") else {}
        apply_execution([layer], running | own, "model.head." if own else "model.circuits.")


def require_head_reach(found: Survey, settings: NetworkSettings) -> None:
    """Refuse the back end, shots or noise under `model.head`, unless they reach a circuit."""
    if not (given := sorted(head_running(settings).keys() - {"ideal_training"})):  # which a control keeps
        return
    what = listing(f"model.head.{name}" for name in given)
    of_head = {name: layer for name, layer in found.layers.items() if name.startswith("head.")}
    if found.layers and not of_head:
        raise InputError(f"{what} has no effect: the head holds no circuit. Use model.circuits.{given[0]}.")
    if HEAD_CIRCUIT not in of_head:
        require_reach(Survey(of_head, {name: found.rows[name] for name in of_head}, found.obstacles), what, "the head")
