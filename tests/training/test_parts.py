"""A recipe's optimiser, schedule, loss and augmentations: ours, other libraries' and the user's own."""

import inspect
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback

from qeegnet import EEGModule, InputError, load, train
from qeegnet.models.shape import Shape
from qeegnet.runs.settings import compose, run_request
from qeegnet.training.augmentation import AUGMENTATIONS, Augmenter, time_shift
from tests.recordings import files, write_npz

OWN = """
import numpy as np, torch
from neighbour import HALF

def optimiser(parameters, lr):
    return torch.optim.SGD(parameters, lr, momentum=HALF)

def falling(done, floor=0.0):
    return max(1 - done, floor)

class Tempered(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.temperature = torch.nn.Parameter(torch.ones(()))

    def forward(self, logits, targets):
        return torch.nn.functional.cross_entropy(logits * self.temperature, targets, reduction="none")

def jitter(trials):
    return trials + torch.from_numpy(np.random.normal(0, 0.1, trials.shape)).float()
"""


@pytest.fixture(autouse=True)
def _own_code():
    Path("own.py").write_text(OWN)
    Path("neighbour.py").write_text("HALF = 0.5")


class Watch(Callback):
    """What the optimiser was at each step."""

    def __init__(self):
        self.rates, self.optimiser, self.loss = [], None, None

    def on_train_batch_start(self, trainer, module, batch, index):
        self.optimiser, self.loss = trainer.optimizers[0], module.loss.function
        self.rates.append(self.optimiser.param_groups[0]["lr"])


def watched(*words, **recipe):
    """Ten epochs of one step each, the last three of them the refit."""
    watch, recipe = Watch(), {"epochs": 10, "batch_size": 64, "lr": 0.1} | recipe
    results = train(*files(write_npz()), *words, recipe=recipe, callbacks=watch, out="run")
    return watch, results["settings"]["recipe"]


@pytest.mark.parametrize(
    ("words", "recipe", "decay"),
    [
        (["recipe.optimizer=sgd", "recipe.optimizer_options={momentum: 0.5}"], {}, 0.01),
        (["recipe.optimiser=own.py:optimiser"], {}, 0),
        ([], {"optimizer": partial(torch.optim.SGD, momentum=0.5)}, 0.01),
    ],
)
def test_an_optimiser_by_name_from_a_file_or_as_an_object(words, recipe, decay, caplog):
    watch, recorded = watched(*words, **recipe)
    assert type(watch.optimiser) is torch.optim.SGD
    assert watch.optimiser.defaults.items() >= {"lr": 0.1, "momentum": 0.5, "weight_decay": decay}.items()
    assert recorded["weight_decay"] == decay and ("weight_decay=0.01 does not apply" in caplog.text) == (not decay)


@pytest.mark.parametrize(
    ("recipe", "factors"),
    [
        (
            {"schedule": "own.py:falling", "warmup": 0, "schedule_options": {"floor": 0.2}},
            np.maximum(0.95 - np.arange(10) / 10, 0.2),
        ),
        ({"schedule": "StepLR", "schedule_options": {"step_size": 4, "gamma": 0.5}}, 0.5 ** (np.arange(10) // 4)),
        ({"schedule": "CosineAnnealingLR"}, (1 + np.cos(np.pi * np.arange(10) / 10)) / 2),
        ({"schedule": lambda optimizer: torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)}, 0.9 ** np.arange(10)),
        (
            {"schedule": "ReduceLROnPlateau", "schedule_options": {"patience": 2, "threshold": 0.99, "factor": 0.5}},
            [1, 1, 1, 1, 0.5, 0.5, 0.5, 0.25, 0.25, 0.25],
        ),
    ],
)
def test_a_schedule_runs_on_through_the_refit(recipe, factors):
    assert watched(**recipe)[0].rates == pytest.approx(0.1 * np.array(factors))


def test_one_cycle_is_given_the_steps_of_both_stages():
    rates = watched(schedule="OneCycleLR", batch_size=13)[0].rates
    assert len(rates) == 7 * 2 + 3 * 3 and max(rates) == pytest.approx(0.1, rel=0.01) and rates[-1] < 1e-6


def test_the_users_loss_is_what_is_minimised_and_logged(caplog):
    def upside_down(logits, targets):
        return 5 + torch.nn.functional.cross_entropy(logits, 1 - targets)

    _, recorded = watched(loss=upside_down, epochs=30, lr=0.01)
    history, table = pd.read_csv("run/folds/holdout_seed-0/metrics.csv"), pd.read_csv("run/predictions.csv")
    assert (table.label != table.prediction).all() and history.train_loss.min() > 5 and history.val_loss.min() > 5
    assert (recorded["label_smoothing"], recorded["class_weights"]) == (0, "none")
    assert "recipe.class_weights=balanced does not apply: upside_down takes no `weight`" in caplog.text


def test_torchs_loss_gets_the_recipes_weights_and_smoothing():
    write_npz("rare.npz", y=(np.arange(40) % 4 == 0).astype(int))
    loss = watched("data.path=rare.npz", loss="CrossEntropyLoss")[0].loss
    assert loss.label_smoothing == 0.1 and loss.weight.tolist() == pytest.approx([16 / 24, 16 / 8])


def test_own_parts_resume_exactly_and_give_the_same_numbers_in_a_worker(monkeypatch):
    recipe = {"epochs": 6, "optimiser": "own.py:optimiser", "loss": "own.py:Tempered", "schedule": "CosineAnnealingLR"}
    recipe["augment"] = ["own.py:jitter", lambda trials, targets: (trials * 1.1, targets)]
    settings = files(write_npz(), "seeds=[0,1]")
    train(*settings, recipe=recipe, jobs=2, out="whole")

    class Interrupt(Callback):
        def on_train_batch_end(self, trainer, *rest):
            if trainer.current_epoch:
                raise KeyboardInterrupt

    monkeypatch.setattr("qeegnet.fitting.network._SECONDS_BETWEEN_SAVES", -1e9)
    monkeypatch.setattr("qeegnet.fitting.network._SHARE_FOR_SAVING", 1e9)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            train(*settings, recipe=recipe, callbacks=Interrupt(), out="broken")
    assert torch.load("broken/folds/holdout_seed-0/last.ckpt")["training"]["loss"]["function.temperature"] != 1
    train(*settings, recipe=recipe, jobs=1, out="broken")
    assert Path("broken/predictions.csv").read_bytes() == Path("whole/predictions.csv").read_bytes()
    assert load("whole").predict("trials.npz").shape == (40,)  # a recipe's code is not needed to predict
    with pytest.raises(InputError, match="allow_code=True"):
        EEGModule.load_from_checkpoint("whole/folds/holdout_seed-0/best.ckpt")


def augmented(*names, seed=0, **options):
    recipe = compose(recipe={"preset": "paper", "augment": list(names), "augment_options": options}).recipe
    trials, targets = torch.arange(16 * 3 * 128.0).view(16, 3, 128).sin(), torch.arange(16) % 2
    torch.manual_seed(seed)
    return trials, targets, *Augmenter(recipe, Shape(3, 128, 2, 128.0, ("C3", "Cz", "C4")))(trials.clone(), targets)


@pytest.mark.parametrize("name", [*AUGMENTATIONS, "FTSurrogate", "ChannelsSymmetry", "FrequencyShift", "SignFlip"])
def test_every_augmentation_changes_trials_keeps_labels_and_follows_the_seed(name):
    trials, targets, changed, kept = augmented(name)
    assert changed.shape == trials.shape and not torch.equal(changed, trials) and torch.equal(kept, targets)
    assert torch.equal(augmented(name)[2], changed) and not torch.equal(augmented(name, seed=1)[2], changed)
    assert name not in AUGMENTATIONS or inspect.getdoc(AUGMENTATIONS[name])


def test_an_augmentation_is_one_function_and_one_line(monkeypatch):
    monkeypatch.setitem(AUGMENTATIONS, "gain", lambda trials, targets, factor=2: factor * trials)
    trials, _, changed, _ = augmented("gain", "SignFlip", gain={"factor": 3}, SignFlip={"probability": 1})
    torch.testing.assert_close(changed, -3 * trials)


def test_a_time_shift_rolls_all_channels_of_a_trial_alike():
    trials = torch.arange(100.0).expand(50, 2, 100)
    shifted = time_shift(trials, None, 0.1)
    shifts = shifted[:, 0].argmin(1)
    assert all(torch.equal(row, trials[0].roll(int(shift), 1)) for row, shift in zip(shifted, shifts, strict=True))
    assert torch.minimum(shifts, 100 - shifts).max() == 10


def test_mixup_mixes_labels_as_it_mixes_trials_and_trains():
    recipe = compose(["recipe=paper", "recipe.augment=Mixup", "recipe.augment_options={Mixup: {alpha: 1}}"]).recipe
    targets = torch.arange(16) % 2
    trials, shares = Augmenter(recipe, Shape(1, 4, 2))(targets[:, None, None].expand(-1, 1, 4).float(), targets)
    torch.testing.assert_close(shares[:, 1], trials[:, 0, 0])
    watched(augment="Mixup", augment_options={"Mixup": {"alpha": 0.4}}, epochs=30, lr=0.01)
    assert pd.read_csv("run/predictions.csv").eval("label == prediction").all()


@pytest.mark.parametrize(
    ("words", "expected", "note"),
    [
        (["recipe=paper", "recipe.refit=0.3"], (0.3, "last", None), "changes recipe.select from val_loss to last"),
        (["recipe.patience=3"], (0, "val_loss", 3), "recipe.refit from 0.3 to 0"),
        (["recipe.select=val_accuracy"], (0, "val_accuracy", None), "recipe.refit from 0.3 to 0"),
        (["--config", "patient.yaml", "recipe.refit=0.2"], (0.2, "last", None), "recipe.patience from 5 to none"),
        (["--config", "patient.yaml", "recipe.select=last"], (0, "last", None), "recipe.patience from 5 to none"),
        (["recipe=paper", "recipe.refit=0.3", "recipe.patience=2"], (0, "val_loss", 2), "refit from 0.3 to 0"),
        (["recipe.refit=0.0", "recipe.patience=none"], (0, "last", None), ""),
    ],
)
def test_of_values_that_exclude_each_other_the_later_holds_and_a_note_says_so(words, expected, note):
    Path("patient.yaml").write_text("recipe: {preset: paper, patience: 5}")
    notes = []
    recipe = run_request(words).compose(notes).recipe
    assert (recipe.refit, recipe.select, recipe.patience) == expected
    assert len(notes) == bool(note) and note in "".join(notes)


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ({"optimiser": "AdamWW"}, 'Did you mean "AdamW"'),
        ({"optimiser": "SGD", "optimiser_options": {"momentun": 1}}, "SGD fails .*momentun"),
        ({"optimiser_options": {"lr": 1}}, "as recipe.lr"),
        ({"optimiser": torch.optim.SGD([torch.zeros(1)])}, "already built"),
        ({"schedule": "StepLR"}, "step_size.*recipe.schedule_options"),
        ({"schedule": "own.py:optimiser"}, "recipe.schedule: optimiser fails"),
        ({"loss": "MSELoss"}, "recipe.loss: MSELoss fails"),
        ({"loss": "NLLLoss"}, "log-probabilities"),
        ({"loss": "own.py:absent"}, "cannot be imported"),
        ({"augment": "noize"}, 'Did you mean "noise"'),
        ({"augment": lambda trials: trials[..., 1:]}, r"gives trials of shape \(8, 3, 63\)"),
        ({"augment_options": {"noise": {"std": 1}}}, "not in recipe.augment"),
    ],
)
def test_a_faulty_part_is_refused_before_training(recipe, message):
    with pytest.raises(InputError, match=message):
        train(*files(write_npz()), recipe=recipe, out="run")
    assert not Path("run").exists()
