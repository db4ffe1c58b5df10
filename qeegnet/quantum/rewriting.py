"""Controls and execution, each as a rewrite of every circuit layer in a network."""

from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import Field
from torch import Tensor, nn

from qeegnet.errors import InputError, listing, suggest
from qeegnet.quantum.controls import CONTROLS
from qeegnet.quantum.copying import copied
from qeegnet.quantum.family import EXECUTION, CircuitSettings, Probability
from qeegnet.quantum.finding import Survey, replace_layer, survey
from qeegnet.quantum.layer import CircuitLayer
from qeegnet.quantum.remote import is_remote
from qeegnet.schema import Role, Settings, is_nothing

RUNNING = (*EXECUTION, "ideal_training")
"""The settings that say how a circuit is run, in training and after it."""

EXACT = {name: getattr(CircuitSettings(), name) for name in EXECUTION}


def _like(name: str, description: str | None = None) -> Any:
    field = CircuitSettings.model_fields[name]
    return Field(None, title=f"every circuit: {field.title or name}", description=description or field.description)


class CircuitsSettings(Settings):
    """For every circuit of a network. One that is `none` leaves each circuit as it was built."""

    backend: Annotated[str | None, Role.EXECUTION] = _like("backend")
    gradient: Annotated[Literal["auto", "backprop", "adjoint", "parameter_shift", "spsa"] | None, Role.EXECUTION] = (
        _like("gradient")
    )
    shots: Annotated[Annotated[int, Field(ge=1, le=10**9)] | Literal["exact"] | None, Role.EXECUTION] = _like(
        "shots", "measurements per circuit, or `exact`"
    )
    depolarising: Annotated[Probability | None, Role.EXECUTION] = _like("depolarising")
    two_qubit_depolarising: Annotated[Probability | None, Role.EXECUTION] = _like("two_qubit_depolarising")
    damping: Annotated[Probability | None, Role.EXECUTION] = _like("damping")
    dephasing: Annotated[Probability | None, Role.EXECUTION] = _like("dephasing")
    readout_error: Annotated[Probability | None, Role.EXECUTION] = _like("readout_error")
    ideal_training: bool | None = _like("ideal_training")
    control: Literal["none", "no_entanglement", "frozen", "classical", "no_circuit"] = Field(
        "none",
        title="what replaces the circuits",
        description="train a control in each circuit's place: `no_entanglement`, `frozen`, `classical`, `no_circuit`",
    )
    controlled: Annotated[list[str], Field(min_length=1)] | None = Field(
        None, title="the circuits that it replaces", description="limits `control` to the circuits of these names"
    )

    def running(self) -> dict[str, Any]:
        """Those that are given, as a circuit takes them."""
        given = {name: value for name in RUNNING if (value := getattr(self, name)) is not None}
        return given | ({"shots": None} if self.shots == "exact" else {})

    def running_as(self, changes: Mapping[str, Any]) -> Self:
        """The reverse of `running`, on top of these settings."""
        reset = {"gradient": None} if "backend" in changes else {}
        exact = {"shots": "exact"} if "shots" in changes and is_nothing(changes["shots"]) else {}
        return self.parse(self.plain() | reset | dict(changes) | exact, "model.circuits.")


def with_control(
    network: nn.Module, control: str, only: Collection[str] | None = None, *, example: Tensor | None = None
) -> nn.Module:
    """A copy of a network in which every circuit has given way to a control. All other weights are kept.

    Parameters
    ----------
    network : torch module
        Any network that `find_circuits` finds a circuit in. It is left as it is.
    control : {"no_entanglement", "frozen", "classical", "no_circuit"}
        The circuit without its gates on several qubits; with its angles fixed; a classical layer with about as many
        weights; or nothing, which is the smallest linear map where the circuit's widths differ.
    only : list of str, optional
        The circuits to replace, by their names or by parts of those between dots. By default, all.
    example : Tensor, optional
        A batch of the network's input. A dry run on it shows each `TorchLayer`'s width, which is otherwise taken to
        fill its embedding, and any QNode that a helper of `forward` calls.

    Raises
    ------
    InputError
        If it has no circuit, or one that cannot be replaced. The message says how to mend that.

    Examples
    --------
    >>> from qeegnet.quantum import QuantumLayer
    >>> with_control(nn.Sequential(QuantumLayer(3), QuantumLayer(3, readout="parity")), "no_circuit")
    Sequential(
      (0): Identity()
      (1): Linear(in_features=3, out_features=1, bias=False)
    )
    """
    if control not in CONTROLS:
        raise InputError(f'"{control}" is no control. {suggest(str(control), CONTROLS)}')
    found = survey(network := copied(network), example)
    layers = chosen(found, [only] if isinstance(only, str) else only, f"The control {control}")
    network = apply_control(network, control, layers)
    survey(network, example)  # a replaced layer that is still called says so now
    return network


def with_execution(network: nn.Module, *, example: Tensor | None = None, **settings: Any) -> nn.Module:
    """A copy of a network in which every circuit runs in another way. Its weights and their names are kept.

    Parameters
    ----------
    network : torch module
        Any network that `find_circuits` finds a circuit in. It is left as it is.
    example : Tensor, optional
        A batch of the network's input. A dry run on it shows any QNode that a helper of `forward` calls.
    **settings
        `backend`, `gradient`, `shots`, the rates of noise such as `depolarising`, and `ideal_training`, as for
        `QuantumLayer`. Those that are left out stay as each circuit has them.

    Raises
    ------
    InputError
        If it has no circuit, or one that a setting cannot reach. The message says how to mend that.

    Examples
    --------
    >>> from qeegnet.quantum import QuantumLayer
    >>> with_execution(nn.Sequential(QuantumLayer(3)), shots=256)[0].settings.shots
    256
    """
    if unknown := settings.keys() - set(RUNNING):
        raise InputError(f'"{min(unknown)}" does not say how a circuit is run. {suggest(min(unknown), RUNNING)}')
    found = survey(network := copied(network), example)
    require_reach(found, listing(settings) or "with_execution")
    apply_execution(found.layers.values(), settings | ({"shots": None} if settings.get("shots") == "exact" else {}))
    return network


def require_reach(found: Survey, what: str, holder: str = "this network") -> None:
    """Refuse `what`, which is meant for every circuit, if it would miss one or reach none."""
    if found.obstacles:
        raise InputError(f"{what} cannot reach every circuit of {holder}: {'; '.join(found.obstacles)}.")
    if not found.layers:
        raise InputError(f"{what} has no effect: {holder} holds no circuit. Drop it.")
    if found.rows and not any(found.rows.values()):
        raise InputError(f"{what} has no effect: {listing(found.layers)} is never called. Drop it.")


def matching(names: Collection[str], wanted: Collection[str] | None) -> list[str]:
    """A circuit goes by its whole name, or else by any part of that between dots, such as the module that holds it."""

    def means(part: str, name: str) -> bool:
        return part == name if part in names else f".{part}." in f".{name}."

    return [name for name in names if wanted is None or any(means(part, name) for part in wanted)]


def require_named(names: Collection[str], wanted: Collection[str] | None) -> None:
    for part in wanted or ():
        if not matching(names, [part]):
            raise InputError(f'No circuit is called "{part}". The circuits are: {listing(names, 30) or "none"}.')


def chosen(found: Survey, wanted: Collection[str] | None, what: str) -> dict[str, CircuitLayer]:
    """The circuits that a control is for: all, or those `wanted`."""
    if wanted is None:
        require_reach(found, what)
        return found.layers
    require_named(found.layers, wanted)
    layers = {name: found.layers[name] for name in matching(found.layers, wanted)}
    require_reach(Survey(layers, {name: found.rows[name] for name in layers if found.rows}, []), what, "that choice")
    return layers


def apply_control(network: nn.Module, control: str, layers: Mapping[str, CircuitLayer]) -> nn.Module:
    """In place. Returns the network, which is another only if it was a circuit itself."""
    for name, layer in layers.items():
        if layer.obstacle:
            raise InputError(f"{name or 'The layer'} cannot be rewritten, because {layer.obstacle}.")
        layer.rewrites += (control,)
        if (other := CONTROLS[control].replace(layer)) is not layer:
            network, layer.stand_in = replace_layer(network, layer, other), partial(_refuse_second_reference, name)
    return network


def _refuse_second_reference(name: str, *_: Any) -> Tensor:
    raise InputError(
        f"A control has replaced {name}, but the network still calls it through a second reference, such as a plain "
        "list. Call it as its attribute, or hold it in an nn.ModuleList."
    )


def apply_execution(layers: Iterable[CircuitLayer], changes: Mapping[str, Any], prefix: str = "") -> None:
    for layer in layers if changes else ():
        layer.rewrites += tuple(changes)
        layer.run_with(changes, prefix)
        serving = layer.effective_settings
        keeps_device = "backend" in changes and layer.settings.is_on_own_engine and is_remote(serving.backend)
        if keeps_device or ("shots" in changes and serving.shots != layer.settings.shots):
            setting = "backend" if keeps_device else "shots"
            raise InputError(
                f"The QNode {layer.name} has {'a device' if keeps_device else 'shots'} of its own, which no setting "
                f"can remove. Take that out of the QNode, and give it as {prefix}{setting}."
            )


def stand_ins(network: nn.Module) -> dict[str, nn.Module]:
    """The classical modules that controls have put in the place of circuits."""
    return {name: module for name, module in network.named_modules() if "replaces_a_circuit" in vars(module)}
