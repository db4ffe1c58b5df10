"""Networks as a kind of model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from qeegnet.data.splitting.cases import Inputs
from qeegnet.errors import InputError, RunError, counted, first_line, is_out_of_memory, listing
from qeegnet.models.backbones import BACKBONES, Hybrid
from qeegnet.models.circuits import HEAD_CIRCUIT, Census, is_head_alone, rewrite
from qeegnet.models.contract import Misfit, Model, Predictor, Weights
from qeegnet.models.heads import is_module_head
from qeegnet.models.network import Network, evaluation_batch
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.own_circuit import description_of, own_circuit
from qeegnet.models.own_modules import instantiate, require_classifier, rows_per_trial, survey_of
from qeegnet.models.paths.network import NetworkWithPaths
from qeegnet.models.paths.settings import PATH_WORDS
from qeegnet.models.shape import Shape
from qeegnet.own_code import is_reference, name_of, resolve
from qeegnet.quantum import remote
from qeegnet.quantum.controls import CONTROLS, words_for
from qeegnet.quantum.description import Description
from qeegnet.quantum.family import describe
from qeegnet.quantum.finding import Survey, circuit_layers
from qeegnet.quantum.layer import idle_family_settings
from qeegnet.quantum.rewriting import RUNNING, CircuitsSettings, matching
from qeegnet.schema import Idle

_OF_A_BACKBONE = ("transfer.freeze", "recipe.backbone_lr")


class NetworkModel(Model):
    depends_on_seed = starts_at_random = learns_in_epochs = True
    is_baseline = False

    def __init__(self, settings: NetworkSettings) -> None:
        self.settings, head = settings, settings.head
        control = settings.circuits.control if head.control == "none" else head.control
        keeps_circuit = control == "none" or CONTROLS[control].keeps_circuit or bool(settings.circuits.controlled)
        self.is_hybrid = not settings.network and isinstance(BACKBONES.get(settings.backbone), Hybrid)
        self.has_circuit = keeps_circuit and not settings.network and (head.kind != "linear" or self.is_hybrid)
        # Whether circuits may sit outside a quantum head, where only a built network shows them.
        self.may_hide_circuits = bool(
            self.is_hybrid or settings.network or is_reference(settings.backbone) or head.code
        )
        self.needs_rate = settings.paths.are_used
        self.runs_on_kernels = not settings.network and settings.backbone == "eegnet"

    def reads(self, setting: str) -> bool:
        settings, (group, part, name, *_) = self.settings, [*setting.split("."), "", ""]
        if setting == "recipe.circuit_lr" or (group, part) == ("model", "circuits"):
            return self.may_hide_circuits or settings.head.kind != "linear"
        if group != "model":
            return not (settings.network and setting in _OF_A_BACKBONE)
        if settings.network:
            return part in ("preset", "network", "backbone_options")
        return {
            "head": name == "kind" or settings.head.kind != "linear",
            "eegnet": settings.backbone == "eegnet" or is_reference(settings.backbone),  # which may be a subclass
            "backbone_options": self.is_hybrid or settings.backbone not in BACKBONES,
            "backbone_sha256": bool(settings.backbone_weights),
            "paths": settings.paths.reads(name),
        }.get(part, part == "preset" or part in NetworkSettings.model_fields)

    def varies_with(self, setting: str) -> bool:
        """A control reads its circuit's settings, but only those of its size can reach it."""
        head, circuits, name = self.settings.head, self.settings.circuits, setting.rpartition(".")[2]
        control = head.control if circuits.control == "none" or circuits.controlled else circuits.control
        if setting.startswith(("model.head.", "model.circuits.", "recipe.circuit_lr")) and control != "none":
            unfelt = [] if CONTROLS[control].keeps_circuit else list(RUNNING)
            unfelt += ["n_layers", "ansatz", "entanglement", "reupload", "circuit_lr"] * (control == "no_circuit")
            return self.reads(setting) and name not in unfelt
        return self.reads(setting)

    def refusal_of(self, setting: str) -> str | None:
        part = setting.split(".")[1]
        if setting in _OF_A_BACKBONE:
            return f"{setting} needs a backbone, and {name_of(self.settings.network)} is one whole network. Drop it."
        if part in ("circuits", "circuit_lr"):
            return f"{setting} has no effect: this model holds no circuit. Drop it."
        if part == "head" and (name := setting.rpartition(".")[2]) in (*RUNNING, "control"):
            fix = f"Use model.circuits.{name}" if self.may_hide_circuits else "Drop it"
            return f"{setting} has no effect: this model has no head with a circuit. {fix}."
        if self.settings.network and part in NetworkSettings.model_fields:
            return f"model.{part} has no effect on a whole network of your own. Drop one of the two."
        if setting == "model.paths.band":
            return "model.paths.band has no effect without a spectral path. Add model=qeegnet_plus."
        return None

    def idle_settings(self) -> Iterator[Idle]:
        head = self.settings.head
        if not self.settings.paths.network and self.has_circuit:
            yield Idle("model.paths.network=0 leaves the circuit no say. Add model.head.kind=linear.", True)
        if is_module_head(head):
            for name in sorted(head.changed() - {"code", "kind", "control", "options", *RUNNING}):
                yield Idle(f"model.head.{name} has no effect on a head that is a torch module. Drop it.", True)
        elif head.options:
            yield Idle(
                "model.head.options are for a head that is a torch module, and this one is not. Drop them.", True
            )
        elif head.code and not isinstance(loaded := own_circuit(head.code, head.circuit_settings()), Description):
            yield from idle_family_settings(loaded, head.with_changes(control="none").circuit_settings(), "model.head.")

    def has_circuits_to_find(self) -> bool:
        settings = self.settings
        return bool(self.is_hybrid or settings.network or is_reference(settings.backbone)) or is_module_head(
            settings.head
        )

    def survey(self, shape: Shape) -> Survey:
        return survey_of(self.build(shape), shape)

    def build(self, shape: Shape) -> nn.Module:
        """A new, untrained network."""
        if not self.settings.network:
            return (NetworkWithPaths if self.settings.paths.are_used else Network)(shape, self.settings)
        part = resolve(self.settings.network, "model.network")
        network = instantiate(part, shape, self.settings.backbone_options, "model.network")
        require_classifier(network, shape)
        rewrite(network, self.settings, shape)
        return network

    def predictor(self, shape: Shape, weights: Weights, device: torch.device) -> "NetworkPredictor":
        with torch.random.fork_rng([]):  # loading a model must not move the caller's random numbers
            network = self.build(shape)
        try:
            network.load_state_dict(weights)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            raise Misfit(first_line(error)) from error
        return NetworkPredictor(network.to(device, torch.float32).eval(), shape, device)

    def storable(self, weights: Weights) -> Weights:
        return dict(weights)

    def controls(self, census: Census | None = None, only: Sequence[str] | None = None) -> dict[str, Mapping[str, Any]]:
        head, circuits = self.settings.head, self.settings.circuits
        if head.control != "none" or circuits.control != "none" or (census and census["obstacles"]):
            return {}
        has_head = self.has_circuit and head.kind != "linear" and not is_module_head(head)
        if has_head and is_head_alone(census) and not circuits.changed() and (census or not self.is_hybrid):
            return self._controls_of_the_head() if matching([HEAD_CIRCUIT], only) else {}
        records = {record["name"]: record for record in census["circuits"]} if census else {}
        names = matching(records, only)
        if not (any(records[name]["rows"] for name in names) if census else self.reads("model.circuits")):
            return {}
        kinds, entangled = list(CONTROLS), [records[name]["entangled"] for name in names]
        if census and (None in entangled or not any(entangled)):
            kinds.remove("no_entanglement")
        limit, found = list(only) if only and len(names) < len(records) else None, {}
        for kind in kinds:  # where no circuit stays, none needs a device
            stay = set(records) if CONTROLS[kind].keeps_circuit else set(records) - set(names)
            kept = circuits if stay or CONTROLS[kind].keeps_circuit else CircuitsSettings()
            head_stays = CONTROLS[kind].keeps_circuit or any(name.startswith("head.") for name in stay)
            found[kind] = {
                "circuits": kept.with_changes(control=kind, controlled=limit and names),
                "head": head if head_stays else head.ideal().with_changes(ideal_training=False),
            }
        return dict(found)

    def _controls_of_the_head(self) -> dict[str, Mapping[str, Any]]:
        head = self.settings.head
        heads = {  # one with no circuit needs no device
            name: (head if control.keeps_circuit else head.ideal()).with_changes(control=name)
            for name, control in CONTROLS.items()
        }
        if (circuit := self.circuit()) is None or not circuit.is_entangled:
            del heads["no_entanglement"]
        return {name: {"head": control} for name, control in heads.items()}

    def circuit(self) -> Description | None:
        head = self.settings.head
        if not self.has_circuit or head.kind == "linear":
            return None
        if (wanted := self.settings.circuits).control != "none" and matching([HEAD_CIRCUIT], wanted.controlled):
            if not CONTROLS[wanted.control].keeps_circuit:
                return None
            head = head.with_changes(control=wanted.control)
        if not head.code:
            return describe(head.circuit_settings())
        own = description_of(head.code, head.circuit_settings())
        return own.without_entanglement() if own and head.control == "no_entanglement" else own

    def in_the_circuits_place(self, control: str) -> str:
        return words_for(control, self.settings.head.encoding)

    def summary(self, census: Census | None = None) -> str:
        settings = self.settings
        own = f"It is your own network, {name_of(settings.network)}." if settings.network else None
        sentences = [own or self._backbone_and_head(), *self._circuit_sentences(census)]
        if settings.backbone_weights and not own:
            from qeegnet.models.pretrained.backbones import PRETRAINED

            start = f"Its backbone started from the weights {'/'.join(Path(settings.backbone_weights).parts[-2:])}"
            kind = PRETRAINED.get(settings.backbone.lower())
            reads = (
                f", and reads {kind.scaling}, with zeros after a trial that is too short for its patches"
                if kind
                else ""
            )
            sentences.insert(1, f"{start}{reads}.")
        if used := settings.paths.names:
            weights = ", ".join(f"{name} {getattr(settings.paths, name):g}" for name in ("network", *used))
            count = "Classical linear paths add their" if len(used) > 1 else "A classical linear path adds its"
            paths = "; ".join(PATH_WORDS[name] for name in used)
            weights = f"adjusted on the training trials, from {weights}" if settings.paths.learn else weights
            sentences.append(f"{count} class scores (logits) to the network's: {paths} (weights: {weights}).")
        return " ".join(sentences)

    def _circuit_sentences(self, census: Census | None) -> Iterator[str]:
        head, wanted = self.settings.head, self.settings.circuits
        control = wanted.control if head.control == "none" else head.control
        if census is None or is_head_alone(census):
            if control != "none":
                yield f"In the circuit's place it has {self.in_the_circuits_place(control)}."
            elif not (census["circuits"] if census else self.has_circuit or self.may_hide_circuits):
                yield "It has no quantum circuit."
            return
        if census["circuits"]:
            yield f"It holds {counted(len(census['circuits']), 'quantum circuit')}."
        if census["controlled"]:
            yield f"In the place of {listing(census['controlled'], 12)} it has {self.in_the_circuits_place(control)}."
        if census["obstacles"]:
            yield f"It also runs what qeegnet cannot describe: {'; '.join(census['obstacles'])}."

    def _backbone_and_head(self) -> str:
        settings = self.settings
        head = settings.head
        if settings.backbone == "eegnet":
            backbone = "A convolutional network, EEGNet, turns each trial into features"
        elif head.kind == "linear" and not (
            self.may_hide_circuits or settings.backbone in BACKBONES or settings.backbone_weights
        ):
            return f"It is the network {name_of(settings.backbone)}."
        else:
            backbone = f'The network "{name_of(settings.backbone)}" turns each trial into features'
        if head.code:
            return f"{backbone}, and passes them to your own circuit or layers."
        if head.kind == "linear":
            return f"{backbone}, and a linear classifier reads them."
        return f"{backbone}, which pass through a quantum circuit to a linear classifier."


class NetworkPredictor(Predictor):
    """A subject's windows are averaged at the very end, as probabilities or embeddings."""

    network: nn.Module

    def __init__(self, network: nn.Module, shape: Shape, device: torch.device) -> None:
        self.network, self.shape, self.device = network, shape, device
        self.circuits = circuit_layers(network)

    def predict_proba(self, inputs: Inputs) -> np.ndarray:
        probabilities = self._apply(lambda x: self.network(x).cpu().double().softmax(1), inputs)
        if n_lost := int(np.isnan(probabilities).any(1).sum()):
            raise RunError(
                f"The network's outputs are NaN for {counted(n_lost, 'case')}. Look for extreme samples in them, and "
                "train with data.scale=channel and data.clip."
            )
        return probabilities

    def embed(self, inputs: Inputs) -> np.ndarray:
        if not callable(embed := getattr(self.network, "embed", None)):
            raise InputError(f"{name_of(self.network)} has no method embed(x). Give it one that returns its features.")
        return self._apply(embed, inputs)

    def parts_logits(self, inputs: Inputs) -> dict[str, np.ndarray]:
        if not isinstance(self.network, NetworkWithPaths):
            return {}
        return dict(
            zip(self.network.paths, self._in_batches(self.network.path_logits, inputs).swapaxes(0, 1), strict=True)
        )

    def _apply(self, function: Callable[[torch.Tensor], torch.Tensor], inputs: Inputs) -> np.ndarray:
        if self._bill_per_trial:
            remote.ask(remote.times(self._bill_per_trial, inputs.n_trials))
        return self._in_batches(function, inputs)

    @torch.no_grad()
    def _in_batches(self, function: Callable[[torch.Tensor], torch.Tensor], inputs: Inputs) -> np.ndarray:
        return inputs.mean_of(
            lambda X, _: function(torch.from_numpy(X).to(self.device)).cpu().numpy(), self._batch_size
        )

    @cached_property
    def _batch_size(self) -> int:
        return evaluation_batch(self.network, self.shape)

    @cached_property
    def _bill_per_trial(self) -> remote.Bill:
        if not any(remote.is_remote(layer.effective_settings.backend) for layer in self.circuits.values()):
            return remote.Bill()
        rows = rows_per_trial(self.network, self.shape)
        return sum((layer.bill(0, n_rows) for layer, n_rows in rows.items()), remote.Bill())
