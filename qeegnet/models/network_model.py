"""Networks as a kind of model."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import nn

from qeegnet.data.splitting.cases import Inputs
from qeegnet.errors import InputError, first_line, is_out_of_memory
from qeegnet.models.backbones import BACKBONES
from qeegnet.models.contract import Misfit, Model, Weights
from qeegnet.models.controls import CONTROLS, words_for
from qeegnet.models.heads import is_module_head
from qeegnet.models.network import Network, evaluation_batch
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.own_circuit import description_of, own_circuit
from qeegnet.models.own_modules import instantiate, require_classifier, rows_per_trial
from qeegnet.models.paths.network import NetworkWithPaths
from qeegnet.models.paths.settings import PATH_WORDS
from qeegnet.models.shape import Shape
from qeegnet.own_code import is_reference, name_of, resolve
from qeegnet.quantum import remote
from qeegnet.quantum.description import Description
from qeegnet.quantum.family import EXECUTION, describe
from qeegnet.quantum.layer import circuit_layers, idle_family_settings
from qeegnet.schema import Idle


class NetworkModel(Model):
    depends_on_seed = learns_in_epochs = True
    is_baseline = False

    def __init__(self, settings: NetworkSettings) -> None:
        self.settings, head = settings, settings.head
        keeps_circuit = head.control == "none" or CONTROLS[head.control].keeps_circuit
        self.has_circuit = not settings.network and head.kind != "linear" and keeps_circuit
        self.needs_rate = settings.paths.are_used
        self.runs_on_kernels = not settings.network and settings.backbone == "eegnet"

    def reads(self, setting: str) -> bool:
        settings, (group, part, name, *_) = self.settings, [*setting.split("."), "", ""]
        if group != "model":
            return not (settings.network and setting == "transfer.freeze")
        if settings.network:
            return part in ("preset", "network", "backbone_options")
        return {
            "head": name == "kind" or settings.head.kind != "linear",
            "eegnet": settings.backbone == "eegnet" or is_reference(settings.backbone),  # which may be a subclass
            "backbone_options": settings.backbone not in BACKBONES,
            "paths": {"band": bool(settings.paths.spectral), "network": settings.paths.are_used}.get(name, True),
        }.get(part, part == "preset" or part in NetworkSettings.model_fields)

    def refusal_of(self, setting: str) -> str | None:
        part = setting.split(".")[1]
        if setting == "transfer.freeze":
            return (
                f"transfer.freeze needs a backbone, and {name_of(self.settings.network)} is one whole network. Drop it."
            )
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
            for name in sorted(head.changed() - {"code", "kind", "control", *EXECUTION, "ideal_training"}):
                yield Idle(f"model.head.{name} has no effect on a head that is a torch module. Drop it.", True)
            if head.control != "none":
                yield Idle("model.head.control replaces a circuit, and your head is a torch module. Drop it.", True)
        elif head.code and not isinstance(loaded := own_circuit(head.code, head.circuit_settings()), Description):
            yield from idle_family_settings(loaded, head.with_changes(control="none").circuit_settings(), "model.head.")

    def build(self, shape: Shape) -> nn.Module:
        """A new, untrained network."""
        if not self.settings.network:
            return (NetworkWithPaths if self.settings.paths.are_used else Network)(shape, self.settings)
        part = resolve(self.settings.network, "model.network")
        network = instantiate(part, shape, self.settings.backbone_options, "model.network")
        require_classifier(network, shape)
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

    def controls(self) -> dict[str, Mapping[str, Any]]:
        head = self.settings.head
        if not self.has_circuit or head.control != "none" or is_module_head(head):
            return {}
        heads = {  # one with no circuit needs no device
            name: (head if control.keeps_circuit else head.ideal()).with_changes(control=name)
            for name, control in CONTROLS.items()
        }
        if (circuit := self.circuit()) is None or not circuit.is_entangled:
            del heads["no_entanglement"]
        return {name: {"head": control} for name, control in heads.items()}

    def circuit(self) -> Description | None:
        head = self.settings.head
        if not self.has_circuit:
            return None
        if not head.code:
            return describe(head.circuit_settings())
        own = description_of(head.code, head.circuit_settings())
        return own.without_entanglement() if own and head.control == "no_entanglement" else own

    def in_the_circuits_place(self, control: str) -> str:
        return words_for(control, self.settings.head.encoding)

    def summary(self) -> str:
        settings = self.settings
        if settings.network:
            return f"It is your own network, {name_of(settings.network)}."
        sentences = [self._backbone_and_head()]
        if settings.head.control != "none":
            sentences.append(f"In the circuit's place it has {self.in_the_circuits_place(settings.head.control)}.")
        if used := [name for name in PATH_WORDS if getattr(settings.paths, name)]:
            weights = ", ".join(f"{name} {getattr(settings.paths, name):g}" for name in ("network", *used))
            count = "Two classical linear paths add their" if len(used) > 1 else "A classical linear path adds its"
            paths = ", and ".join(PATH_WORDS[name] for name in used)
            sentences.append(f"{count} class scores (logits) to the network's: {paths} (weights: {weights}).")
        return " ".join(sentences)

    def _backbone_and_head(self) -> str:
        settings = self.settings
        head = settings.head
        if settings.backbone == "eegnet":
            backbone = "A convolutional network, EEGNet, turns each trial into features"
        elif head.kind == "linear":
            return f"It is the network {name_of(settings.backbone)}, with no quantum circuit added."
        else:
            backbone = f'The network "{name_of(settings.backbone)}" turns each trial into features'
        if head.code:
            return f"{backbone}, and passes them to your own circuit or layers."
        if head.kind == "linear":
            return f"{backbone}, and a linear classifier reads them. It has no quantum circuit."
        return f"{backbone}, which pass through a quantum circuit to a linear classifier."


class NetworkPredictor:
    """A subject's windows are averaged at the very end, as probabilities or embeddings."""

    def __init__(self, network: nn.Module, shape: Shape, device: torch.device) -> None:
        self.network, self.shape, self.device = network, shape, device
        self.circuits = circuit_layers(network)

    def predict_proba(self, inputs: Inputs) -> np.ndarray:
        return self._apply(lambda x: self.network(x).cpu().double().softmax(1), inputs)

    def embed(self, inputs: Inputs) -> np.ndarray:
        if not callable(embed := getattr(self.network, "embed", None)):
            raise InputError(f"{name_of(self.network)} has no method embed(x). Give it one that returns its features.")
        return self._apply(embed, inputs)

    @torch.no_grad()
    def _apply(self, function: Callable[[torch.Tensor], torch.Tensor], inputs: Inputs) -> np.ndarray:
        if self._bill_per_trial:
            remote.ask(remote.times(self._bill_per_trial, inputs.n_trials))
        return inputs.mean_of(
            lambda X, _: function(torch.from_numpy(X).to(self.device)).cpu().numpy(), self._batch_size
        )

    @cached_property
    def _batch_size(self) -> int:
        return evaluation_batch(self.network, self.shape)

    @cached_property
    def _bill_per_trial(self) -> remote.Bill:
        if not any(remote.is_remote(layer.effective_settings.backend) for layer in self.circuits):
            return remote.Bill()
        rows = rows_per_trial(self.network, self.shape)
        return sum((layer.bill(0, n_rows) for layer, n_rows in rows.items()), remote.Bill())
