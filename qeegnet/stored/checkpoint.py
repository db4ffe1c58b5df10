"""The checkpoint file: one dictionary of tensors and plain values, so that loading it runs no code.

A run writes its weights under "weights". Lightning's Trainer writes them under "state_dict", and `EEGModule` adds
the other entries to that file, so that both kinds open everywhere.
"""

import io
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from qeegnet import __version__
from qeegnet.atomic import write_bytes
from qeegnet.data.sources.files import existing
from qeegnet.errors import ForeignError, InputError, first_line, foreign_call, listing
from qeegnet.models import own_estimator
from qeegnet.models.circuits import HEAD_CIRCUIT
from qeegnet.models.contract import Predictor
from qeegnet.models.own_circuit import SETTING as HEAD_CODE
from qeegnet.models.own_circuit import description_of
from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.models.shape import Shape
from qeegnet.own_code import ALLOW_CODE, Code, as_reference, digests, references_in, using
from qeegnet.quantum.description import Description
from qeegnet.quantum.family import EXECUTION
from qeegnet.quantum.layer import CircuitLayer
from qeegnet.quantum.rewriting import EXACT
from qeegnet.schema import Role
from qeegnet.stored import FORMAT, Unreadable, require_known_format, upgrade
from qeegnet.stored.learnt import LearntTrials
from qeegnet.stored.preprocessing import Preprocessing

OwnCode = dict[str, Code]  # by the setting that names it

# The keyword that gives each of the user's own parts again, and the setting that it stands for.
OWN_PARTS = {setting.rpartition(".")[2]: setting for setting in ModelSettings.with_role(Role.CODE, "model.")}
NETWORK_PREFIX = "network."  # of the weights' names in a Trainer's checkpoint
LIGHTNING_VERSION: dict[str, Any] = {"pytorch-lightning_version": "2.6.0"}  # without which a Trainer opens no file


class StoredCircuit(NamedTuple):
    description: Description | None  # None if it is not compiled
    weights: torch.Tensor | None  # as trained, in one row

    @classmethod
    def of(cls, layer: CircuitLayer) -> "StoredCircuit":
        return cls(layer.engine.description if layer.engine else None, layer.all_weights().detach().flatten())


def circuit_entries(layers: Mapping[str, CircuitLayer]) -> dict[str, Any]:
    """Each circuit as data, with the names of its weights, so that it can be drawn without the user's code."""
    return {
        name: {
            "description": layer.engine.description.entries() if layer.engine else None,
            "weights": [f"{name}.{weight}".lstrip(".") for weight in layer.weight_names],
        }
        for name, layer in layers.items()
    }


def _stored_circuit(entry: Mapping[str, Any], weights: Mapping[str, Any]) -> StoredCircuit:
    try:
        description = entry["description"] and Description.from_entries(entry["description"])
        if not weights.keys() >= set(entry["weights"]):  # a parametrised one has other names
            return StoredCircuit(description, None)
    except (KeyError, TypeError, ValueError) as error:
        raise Unreadable(f"A circuit in this checkpoint is damaged ({first_line(error)}). Copy it again.") from error
    return StoredCircuit(
        description, torch.cat([torch.empty(0), *(weights[name].flatten() for name in entry["weights"])])
    )


@dataclass(frozen=True)
class Checkpoint:
    model: ModelSettings
    preprocessing: Preprocessing
    weights: dict[str, Any] = field(default_factory=dict)
    recipe: dict[str, Any] | None = None  # how a network was trained
    training: dict[str, Any] | None = None  # in an unfinished fold's last.ckpt: what is needed to go on
    learnt: LearntTrials | None = None  # None if it does not say
    code: OwnCode = field(default_factory=dict)  # none of it can run until the checkpoint is `trusted`
    probe: dict[str, Any] | None = None  # where the user's code may decide what the network computes
    described: dict[str, Any] | None = None  # the circuits inside the user's modules; see `circuit_entries`

    @property
    def shape(self) -> Shape:
        return self.preprocessing.shape

    def ideal(self) -> "Checkpoint":
        """With no back end, shots or noise among its settings."""
        return replace(self, model=self.model.ideal())

    def trusted(self, path: Path, allow_code: bool, again: Mapping[str, Any] | None = None) -> "Checkpoint":
        """With the user's parts ready to run; see `trusted_model`."""
        model, code = trusted_model(self.model, self.code, path, allow_code, again or {})
        return replace(self, model=model, code=code, preprocessing=replace(self.preprocessing, allow_code=allow_code))

    def predictor(self, device: torch.device) -> Predictor:
        with using(self.code.values()):
            return model_for(self.model).predictor(self.shape, self.weights, device)

    def exact_predictor(self) -> Predictor:
        """On the CPU, with every circuit exact and on our own engine."""
        predictor = self.ideal().predictor(torch.device("cpu"))
        for layer in predictor.circuits.values():
            layer.run_with(EXACT)
        return predictor

    @property
    def hides_circuits(self) -> bool:
        """Whether only code that may not run could say which circuits it holds."""
        model = model_for(self.model)
        parts = [part for setting, part in self.code.items() if model.reads(setting)]
        return self.described is None and not all(part.may_run or isinstance(part.given, Description) for part in parts)

    def circuits(self) -> dict[str, StoredCircuit]:
        """By their modules' names. Of one that `hides_circuits`, only that of a quantum head."""
        if self.described is not None:
            return {name: _stored_circuit(entry, self.weights) for name, entry in self.described.items()}
        if not self.hides_circuits and (layers := self.exact_predictor().circuits):
            return {name: StoredCircuit.of(layer) for name, layer in layers.items()}
        if HEAD_CODE in self.code and not isinstance(self.code[HEAD_CODE].given, Description):
            return {}
        with using(self.code.values()):
            circuit = model_for(self.model).circuit()
        return {HEAD_CIRCUIT: StoredCircuit(circuit, None)} if circuit else {}

    def save(self, path: Path) -> None:
        content = {
            **model_entries(self.model, self.code),
            **self.preprocessing.entries(),
            **LIGHTNING_VERSION,
            "weights": model_for(self.model).storable(self.weights),
            "recipe": self.recipe,
            "training": self.training,
            "learnt": self.learnt.entries() if self.learnt else None,
            "probe": self.probe,
            "circuits": self.described,
        }
        buffer = io.BytesIO()
        torch.save(content, buffer)
        write_bytes(path, buffer.getvalue())

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        content = read_content(path)
        if "state_dict" in content and "preprocessing" not in content:
            raise InputError(
                f"{path} was trained with no EEGDataModule, so it does not know its channels, rate and classes. "
                "Open it with EEGModule.load_from_checkpoint."
            )
        model, code = stored_model(content, path)
        try:
            preprocessing, weights = Preprocessing.from_entries(content), _weights(content)
            learnt, others = (
                LearntTrials.from_entries(content["learnt"], path),
                (content["recipe"], content["training"]),
            )
            return cls(model, preprocessing, weights, *others, learnt, code, content["probe"], content.get("circuits"))
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, error) from error


def model_entries(model: ModelSettings, code: OwnCode) -> dict[str, Any]:
    """What marks a file as our checkpoint, and says which model it holds. The user's circuit is stored as data."""
    circuit = None
    if model.head.code and model_for(model).reads(HEAD_CODE):
        with using(code.values()):
            circuit = description_of(model.head.code, model.head.circuit_settings())
    entries = {"format": FORMAT, "qeegnet": __version__, "model": model.plain(), "code": digests(code)}
    return entries | {"circuit": circuit and circuit.entries()}


def stored_model(content: Mapping[str, Any], path: Path) -> tuple[ModelSettings, OwnCode]:
    """The file's model and the code that it names, which may not run yet. A described circuit replaces its code."""
    try:
        model, stored = ModelSettings.parse(content["model"], "model."), content["code"]
        circuit = content["circuit"] and Description.from_entries(content["circuit"])
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
    references = references_in(model, "model.")
    code = {setting: Code(name, stored.get(setting), may_run=False) for setting, name in references.items()}
    if circuit:
        code[HEAD_CODE] = Code(as_reference(circuit), stored.get(HEAD_CODE), circuit)
    elif own_estimator.SETTING in code and not content.get("weights", {}).get("needs_code"):
        code[own_estimator.SETTING] = replace(code[own_estimator.SETTING], given=own_estimator.STORED, may_run=True)
    elif content.get(upgrade.RAN_BARE) and HEAD_CODE in code:
        code[HEAD_CODE] = upgrade.BareFunction(references[HEAD_CODE], None, may_run=False, head=model.head)
    return _naming(model, code), code


def trusted_model(
    model: ModelSettings,
    code: OwnCode,
    path: Path | str,
    allow_code: bool,
    again: Mapping[str, Any],
    remedy: str = ALLOW_CODE,
) -> tuple[ModelSettings, OwnCode]:
    """A stored model whose parts may run. `again` holds those that the user gives again, by their keywords.

    Code that the model does not read needs no trust, and stays unable to run.
    """
    given = {OWN_PARTS[keyword]: part for keyword, part in again.items() if part is not None}
    needed = [setting for setting in code if model_for(model).reads(setting)]
    if surplus := given.keys() - needed:
        raise InputError(f"{min(surplus)} has no effect: {path} was trained with no such part of your own.")
    code = code | {
        setting: code[setting].trusted(setting, path, allow_code, given.get(setting), remedy.format(setting))
        for setting in needed
    }
    return _naming(model, code), code


def _naming(model: ModelSettings, code: OwnCode) -> ModelSettings:
    parts = {keyword: code[setting].reference for keyword, setting in OWN_PARTS.items() if setting in code}
    head = model.head.with_changes(code=parts.pop("code", None))
    return model.with_changes(head=head, **parts)


def running_as(
    model: ModelSettings, path: Path, every: Mapping[str, Any], of_head: Mapping[str, Any] | None = None
) -> ModelSettings:
    """A stored model that runs `every` circuit in another way, and those `of_head` in yet another."""
    kind, head, circuits = model_for(model), model.head, model.circuits
    reaches_head = kind.reads("model.head.shots") or not kind.reads("model.circuits.shots")
    for_head = (dict(every) if reaches_head else {}) | dict(of_head or {})
    if for_head:
        reset = {"gradient": "auto"} if "backend" in for_head else {}
        exact = {"shots": None} if for_head.get("shots") == "exact" else {}
        head = type(head).parse(head.plain() | reset | for_head | exact, "model.head.")
    for name in [*every, *for_head]:
        if name not in EXECUTION and not (name in for_head and getattr(head, name) == getattr(model.head, name)):
            raise InputError(f"{name} is fixed by the checkpoint. Prediction can change: {listing(EXECUTION)}.")
        if name in for_head and not (kind.has_circuit or model.head.code or kind.reads("model.circuits.shots")):
            raise InputError(f"{name} has no effect: {path} holds no circuit.")
        setting = f"model.head.{name}"
        if name in head.changed() & for_head.keys() and not kind.reads(setting) and (why := kind.refusal_of(setting)):
            raise InputError(why)
    if kind.learns_in_epochs:
        circuits = circuits.running_as({name: value for name, value in every.items() if name in EXECUTION})
    else:
        circuits = type(circuits)()  # a pipeline's head has these values already
    return model.with_changes(head=head, circuits=circuits)


def _weights(content: Mapping[str, Any]) -> dict[str, Any]:
    if "state_dict" not in content:
        return content["weights"]
    state = content["state_dict"]
    return {name.removeprefix(NETWORK_PREFIX): state[name] for name in state if name.startswith(NETWORK_PREFIX)}


def damaged(path: Path, error: BaseException) -> Unreadable:
    reason = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
    return Unreadable(f"{path} is damaged, or is no qeegnet checkpoint ({reason}). Copy it again, or train anew.")


def require_whole(path: Path) -> None:
    """By the checksums of its archive, since torch.load would accept a flipped bit in the weights."""
    try:
        with foreign_call(), zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise ValueError("a checksum does not match")
    except ForeignError as error:
        raise damaged(path, error) from error


def _loaded(path: Path, weights_only: bool = True) -> Any:
    if existing(path).is_dir():
        raise InputError(f"{path} is a folder. Name a checkpoint, such as folds/*/best.ckpt in a run folder.")
    require_whole(path)
    try:
        with foreign_call(), warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=weights_only)
    except ForeignError as error:
        unsafe = isinstance(error.cause, pickle.UnpicklingError)
        raise damaged(path, ValueError("it holds more than tensors and plain values") if unsafe else error) from error


def read_state_dict(path: Path) -> dict[str, torch.Tensor] | None:
    """None unless the file holds nothing but named tensors, as `torch.save(network.state_dict(), path)` writes."""
    content = _loaded(path)
    is_plain = isinstance(content, dict) and content and all(map(torch.is_tensor, content.values()))
    return {str(name): value for name, value in content.items()} if is_plain else None


def read_content(path: Path, weights_only: bool = True) -> dict[str, Any]:
    """The file's dictionary, checked and in today's format."""
    content = _loaded(path, weights_only)
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise damaged(path, ValueError("it has no format number"))
    require_known_format(content, path)
    try:
        return upgrade.checkpoint(content)
    except (KeyError, TypeError) as error:
        raise damaged(path, error) from error


def is_checkpoint(path: Path) -> bool:
    try:
        return "model" in read_content(path)
    except Unreadable:
        return False
