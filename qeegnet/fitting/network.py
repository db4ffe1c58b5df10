"""Fits a network: builds it, takes it through its stages, and saves its progress on the way."""

import logging
import time
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from typing import Any, cast

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import nn

from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.data.splitting.splits import Fold
from qeegnet.errors import InputError, counted, listing
from qeegnet.fitting import pretrained, transfer
from qeegnet.fitting.fitter import CircuitHistory, Fit, Fitted, Fitter, Start
from qeegnet.fitting.settings import FitSettings
from qeegnet.fitting.stages import FitState, Stage, Training, copy_weights, plan_stages
from qeegnet.kernels.threads import kernels_alone_use_threads
from qeegnet.messages import waiting
from qeegnet.models.circuits import census_of, is_head_alone, require_head_reach
from qeegnet.models.contract import Predictor
from qeegnet.models.encoder import Encoder, FeatureMemory
from qeegnet.models.network import Network, evaluation_batch
from qeegnet.models.network_model import NetworkModel
from qeegnet.models.own_modules import survey_of
from qeegnet.models.paths.network import NetworkWithPaths
from qeegnet.own_code import using
from qeegnet.quantum import remote
from qeegnet.quantum.family import GPU_BACKEND, OWN_ENGINES
from qeegnet.quantum.finding import Survey, circuit_layers, evaluating
from qeegnet.stored.checkpoint import Checkpoint, circuit_entries
from qeegnet.stored.probe import probe
from qeegnet.stored.results import write_history
from qeegnet.training.checks import check_parts
from qeegnet.training.fold import FoldData
from qeegnet.training.losses import class_weights_of
from qeegnet.training.optimisation import build_optimiser, parameter_groups, rate_factor
from qeegnet.training.path_examples import examples_of_fold, unseen_of_fold
from qeegnet.training.recipe import set_norm_momentum

log = logging.getLogger("qeegnet")

_OWN_MODULES = {"model.backbone", "model.network", "model.head.code"}
_MANY_CHANNELS, _MANY_VALUES, _MANY_AMPLITUDES = 32, 20_000, 4096  # for one trial; beyond them `auto` takes a GPU
_SECONDS_BETWEEN_SAVES = 1.0  # so a kill costs this much, and one epoch
_SHARE_FOR_SAVING = 0.02  # of the time, which a large model or a slow disk must not exceed


class NetworkFitter(Fitter):
    can_use_gpu = shares_ideal_training = True

    def __init__(self, settings: FitSettings, data: LabelledTrials, start: Start | None, device: torch.device) -> None:
        """`device` is where its circuits must fit in memory."""
        super().__init__(settings, data, start)
        self.model = NetworkModel(settings.model)
        self.needs_threads, self._is_warm = not self.model.runs_on_kernels, False
        self.n_rounds = settings.recipe.epochs + settings.transfer.pretrain * settings.transfer.pretrain_epochs
        self.batch_size = min(settings.recipe.batch_size, len(data.trials))
        self._bills = remote.Bill(), remote.Bill()  # for one trial with gradients, and for one without
        with waiting("Building and checking the model"), using(self.code.values()), torch.random.fork_rng([]):
            check_parts(settings.recipe, self.shape)
            network = self.build()
            found = survey_of(network, self.shape)
            require_head_reach(found, settings.model)
            parameter_groups(settings.recipe, network)
            self._check_circuits(found, device)
            if pretrained.has_new_head(settings) and not settings.model.backbone_weights:
                pretrained.require_loaded(cast(Network, network), self.build)
            key = pretrained.memory_key(network, settings)
        self._memory = data.trials.derived(f"features {key}", FeatureMemory) if key else None
        self.census = census_of(network, found)
        self._described = circuit_entries(found.layers) if self.code.keys() & _OWN_MODULES else None
        self._amplitudes = sum(
            found.rows[name] * 2.0 ** min(layer.n_qubits, 30) for name, layer in found.layers.items()
        )
        if settings.model.circuits.control == "none":  # a control would only repeat its model's notes
            _note_circuits(found)
            is_whole = isinstance(network, Network) and settings.model.head.control == "none"
            if is_whole and (caveat := getattr(network.backbone, "caveat", None)):
                log.warning(caveat)
        paths = network.linear_paths() if isinstance(network, NetworkWithPaths) else []
        trained = [parameter for parameter in network.parameters() if parameter.requires_grad]
        self.n_parameters = sum(weight.numel() for weight in [*trained, *(path.weight for path in paths)])

    def build(self) -> nn.Module:
        """A network as a fit starts with it: new, or with the weights of `init_from` or of its backbone."""
        with using(self.code.values()):
            network = self.model.build(self.shape)
        if self.start is not None:
            transfer.take_weights(network, self.start, self.shape, self.data.classes)
        elif isinstance(network, Network) and network.settings.backbone_weights:
            from qeegnet.models.pretrained.weights import load_backbone

            load_backbone(network)
        return network

    def share_features(self, predictor: Predictor) -> Predictor:
        if self._memory and isinstance(predictor.network, Network):
            predictor.network.backbone.memory = self._memory
        return predictor

    def _check_circuits(self, found: Survey, device: torch.device) -> None:
        """Whether each one fits in memory, whether its device can run it, and what a remote one would be sent."""
        for name, layer in found.layers.items():
            n_rows = found.rows[name]
            layer.require_memory(n_rows * self.batch_size, device)
            settings = layer.effective_settings
            self.backends.add(settings.backend)
            self._bills[0].update(layer.bill(n_rows, 0))
            self._bills[1].update(layer.bill(0, n_rows))
            must_wait = remote.is_remote(settings.backend) or settings.backend == GPU_BACKEND
            if not (settings.is_on_own_engine or must_wait) and layer.n_qubits <= 12:
                layer(torch.full((2, layer.n_inputs), 0.5, requires_grad=True))

    def suits_gpu(self, gpu: torch.device) -> tuple[bool, str]:
        recipe, (n_chans, n_times) = self.settings.recipe, self.shape[:2]
        with using(self.code.values()), torch.random.fork_rng([]):
            network = self.build()
            found = survey_of(network, self.shape)
        if gpu.type == "mps" and any(value.dtype == torch.float64 for value in network.state_dict().values()):
            return False, "mps has no float64"
        try:
            for name, layer in found.layers.items():
                layer.require_memory(found.rows[name] * self.batch_size, gpu)
        except InputError:
            return False, "its circuits would not fit on the GPU"
        if recipe.compile or recipe.precision != "32-true":
            return True, f"recipe.{'compile' if recipe.compile else 'precision'} is meant for a GPU"
        if self.backends - set(OWN_ENGINES):
            return False, "PennyLane takes its circuits' inputs from there"
        if not self.model.runs_on_kernels:
            return True, "our CPU kernels serve only EEGNet's backbone"
        if n_chans > _MANY_CHANNELS or n_chans * n_times > _MANY_VALUES:
            return True, f"trials of {n_chans} channels x {n_times} samples are large"
        if self._amplitudes > _MANY_AMPLITUDES:
            return True, f"its circuits hold {self._amplitudes:,.0f} amplitudes for each trial"
        return False, "our kernels run it, and its trials and circuits are small"

    def _n_passes(self, fold: FoldData) -> tuple[int, int]:
        """The most trials that pass through the network with gradients, and without."""
        recipe, (n_train, n_val, n_test) = self.settings.recipe, map(len, fold.rows[1:])
        n_pretrained = self.settings.transfer.pretrain_epochs * len(self.data.cases.trials_of(fold.others))
        n_trained = recipe.epochs * (n_train + n_val if recipe.refit else n_train)
        return n_pretrained + n_trained, (recipe.epochs + 1) * n_val + n_test

    def bill(self, fold: FoldData) -> remote.Bill:
        return sum(map(remote.times, self._bills, self._n_passes(fold)), remote.Bill())

    def bill_per_trial(self) -> remote.Bill:
        return self._bills[1]

    def seconds(self, fold: FoldData) -> float:
        per_trial = 4e-5 + 7e-9 * self.shape.n_chans * self.shape.n_times + 1.25e-8 * self._amplitudes
        if (self.needs_threads and not self._memory) or self.backends - {"auto"}:  # it does not run on our kernels
            per_trial *= 14
        return per_trial * self._n_passes(fold)[0]

    def summary(self) -> str:
        text = counted(self.n_parameters or 0, "parameter")
        if self.census is None or is_head_alone(self.census):
            return text
        return f"{text}, {counted(len(self.census['circuits']), 'circuit')}"

    def examine(self, fit: Fit, fitted: Fitted) -> dict[str, Any]:
        if not self.backends or any(map(remote.is_remote, self.backends)):  # never at the price of a device's time
            return {}
        from qeegnet.fitting.examination import examine

        predictor = self.share_features(fitted.best.exact_predictor())
        return examine(predictor, fitted, fit.fold, lambda cases: self.inputs(cases, fitted.best))

    def warm_up(self, device: str) -> None:
        if self._is_warm:
            return
        self._is_warm, is_direct = True, False
        if self.model.runs_on_kernels and device == "cpu":
            from qeegnet.training import direct

            with (
                waiting("Preparing the CPU kernels, which takes half a minute the first time"),
                torch.random.fork_rng([]),
                torch.inference_mode(False),
                torch.enable_grad(),
                kernels_alone_use_threads(),
            ):
                network = self.build()
                is_direct = direct.serves(network, self.settings.recipe, self.data.trials.X)
                if all(layer.effective_settings.is_on_own_engine for layer in circuit_layers(network).values()):
                    for layer in circuit_layers(network).values():
                        layer.training_settings = layer.settings.ideal()  # noise would only take time
                    network(torch.ones(2, *self.shape[:2])).sum().backward()
        if self._memory and device == "cpu" and self.data.settings.scale != "channel":  # for forked workers to inherit
            everything = np.arange(len(self.data.targets))
            with waiting("Computing the frozen backbone's features"), torch.random.fork_rng([]):
                fold = FoldData(self.data, Fold("all", everything, everything[:0], everything[:0]))
                pretrained.remember(self._memory, cast(Network, self.build()), fold, torch.device(device))
        if not is_direct:
            with waiting("Loading the training libraries"):
                import_module("qeegnet.fitting.trainer")

    def fit(self, fit: Fit) -> Fitted:
        """Goes on from the folder's last.ckpt, if an earlier start left one."""
        network, stages = self.build(), plan_stages(fit.fold, self.settings)
        if self._memory and isinstance(network, Network):
            pretrained.remember(self._memory, network, fit.fold, fit.device)
            network.backbone.memory = self._memory
        starts = {}
        for name, layer in circuit_layers(network).items():
            layer.settings = layer.training_settings  # under `ideal_training`, noise moves neither epoch nor draws
            starts[name] = layer.all_weights().detach().flatten().clone()
        scaled = replace(fit.fold, scaler=stages[-1].fold.preprocessing.scaler)
        blank, state = self._checkpoint(scaled, {}, self.settings.recipe.plain()), _earlier_state(fit, network)
        blank = replace(blank, described=self._described)
        for row in state.history:
            fit.on_epoch(row)
        next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES

        def after_epoch() -> None:
            nonlocal next_save
            if fit.folder and (started := time.monotonic()) > next_save:
                replace(blank, weights=copy_weights(network), training=vars(state)).save(fit.folder / "last.ckpt")
                write_history(fit.folder, state.history)
                pause = max(_SECONDS_BETWEEN_SAVES, (time.monotonic() - started) / _SHARE_FOR_SAVING)
                next_save = time.monotonic() + pause
            fit.on_epoch(state.history[-1])

        training = Training(network, self.settings, fit, stages, state, after_epoch)
        for stage in stages:
            if not _begin(training, stage):
                continue
            if self._goes_directly(training):
                train_directly(training, stage)
            else:
                from qeegnet.fitting.trainer import train_with_lightning  # imports Lightning

                train_with_lightning(training, stage)

        last = replace(blank, weights=copy_weights(network))
        chosen = replace(blank, weights=state.best_weights) if state.best_weights else last
        circuits = {name: CircuitHistory(start, state.gradients.get(name, {})) for name, start in starts.items()}
        if state.history[-1]["stage"] == "train":
            best = self._with_probe(chosen)
            return Fitted(best, last, best, state.history, state.best_epoch, circuits)
        best = self._with_probe(last)
        return Fitted(best, best, best if chosen is last else chosen, state.history, len(state.history), circuits)

    def _goes_directly(self, training: Training) -> bool:
        """Whether whole epochs can run past autograd and Lightning, with nobody to miss their hooks."""
        if training.fit.device.type != "cpu" or training.fit.observers or not self.model.runs_on_kernels:
            return False
        from qeegnet.training import direct  # imports numba

        return direct.serves(training.network, self.settings.recipe, self.data.trials.X)

    def _with_probe(self, checkpoint: Checkpoint) -> Checkpoint:
        """Only the user's own parts can be rebuilt as something else."""
        network = checkpoint.predictor(torch.device("cpu")).network if checkpoint.code else None
        return checkpoint if network is None else replace(checkpoint, probe=probe(network, self.shape))


def _note_circuits(found: Survey) -> None:
    adopted = {name: layer for name, layer in found.layers.items() if hasattr(layer, "qnode")}
    if moved := [name for name, layer in adopted.items() if layer.engine]:
        log.warning("PennyLane's TorchLayer runs on qeegnet's engines, with the same outputs: %s.", listing(moved))
    if kept := [name for name, layer in adopted.items() if not layer.engine]:
        log.warning("A TorchLayer that cannot be compiled runs on PennyLane, which is slower: %s.", listing(kept))
    for obstacle in found.obstacles:
        log.warning("Controls, noise and drawings cannot reach one of its circuits: %s.", obstacle)


def _earlier_state(fit: Fit, network: nn.Module) -> FitState:
    with suppress(InputError):  # a missing or damaged one only means starting afresh
        if fit.folder and (earlier := Checkpoint.read(fit.folder / "last.ckpt")).training:
            network.load_state_dict(earlier.weights)
            return FitState(**earlier.training)
    return FitState()


def _begin(training: Training, stage: Stage) -> bool:
    """Make the network ready for a stage. False if that has no epoch left to train."""
    network = training.network
    if training.epochs_left(stage) <= 0:
        return False
    if stage.name == "refit" and training.state.stopped_early:
        log.warning(
            "A callback stopped the training of %s, so there is no refit on its validation trials.", stage.fold.name
        )
        return False
    if isinstance(network, NetworkWithPaths):
        _ready_paths(network.to(training.fit.device), training, stage)
    network.train()
    if stage.frozen:
        cast(Network, network).freeze_backbone()
        if pretrained.has_new_head(training.settings) and isinstance(network.backbone, Encoder):
            network.backbone.norm.train()  # which brings the features to the new head's size
    return True


def _ready_paths(network: NetworkWithPaths, training: Training, stage: Stage) -> None:
    fold, is_refit = stage.fold, stage.name == "refit"  # which replaces the fit before it, and so has the same start
    if not training.state.epochs_of(stage.name):
        has_say = is_refit and network.settings.paths.learn
        unseen = unseen_of_fold(network, fold, training.fit.fold.rows.val) if has_say else None
        is_balanced = training.settings.recipe.class_weights == "balanced"
        network.fit_paths(examples_of_fold(network, fold), is_balanced, not is_refit, unseen)
    validation = fold.batches(fold.rows.val, evaluation_batch(network, network.shape))
    network.memory = FeatureMemory()
    network.memory.learn(network.path_logits, (trials for trials, _ in validation), training.fit.device)


def train_directly(training: Training, stage: Stage) -> None:
    """A stage on the direct path: the same fit as `train_with_lightning`'s, but for rounding."""
    from qeegnet.training.direct import Epochs
    from qeegnet.training.metrics import EpochScores

    network, fold, recipe = (
        cast(Network, training.network),
        stage.fold,
        training.settings.recipe.at_rate(stage.lr),
    )
    set_norm_momentum(network, recipe)
    optimiser = build_optimiser(recipe, parameter_groups(recipe, network))
    training.resume(stage, optimiser)
    weights, factor = class_weights_of(recipe, fold.class_counts()), rate_factor(recipe, training.span(stage))
    batches = fold.batches(fold.rows.train, recipe.batch_size, shuffle=True)
    validation = fold.batches(fold.rows.val, evaluation_batch(network, network.shape))
    epochs = Epochs(network, recipe, batches, optimiser, factor, weights, training.add_gradients)
    with torch.enable_grad(), threadpool_limits(1, "blas"):  # so that `jobs` changes no sum
        while training.epochs_left(stage):
            parts = {"train": EpochScores(), "val": EpochScores()}
            parts["train"].add(*epochs.run())
            with evaluating(network):
                for trials, targets in validation:
                    parts["val"].add(network(trials), targets)
            scores = {name: part.compute(weights) for name, part in parts.items() if part.logits}
            training.add_epoch(
                stage, {f"{part}_{name}": scores[part][name] for part in scores for name in scores[part]}
            )
            training.end_epoch(optimiser)
    epochs.weights.release()
