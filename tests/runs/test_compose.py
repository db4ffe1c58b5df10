from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qeegnet import InputError
from qeegnet.runs.settings import RunSettings, compose
from qeegnet.settings.presets import GROUPS, preset_names
from qeegnet.settings.values import flatten
from qeegnet.settings.yaml_files import to_yaml


def value_of(name, *words):
    return flatten(compose(words).plain(), RunSettings)[name]


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("recipe.lr=1e-05", 1e-5),
        ("--recipe.epochs=7", 7),
        ("data.band=None", None),
        ("data.band=[1, none]", [1, None]),
        ("data.band=(8, 30)", [8, 30]),
        ("data.band=8-30", [8, 30]),
        ("data.align=None", "none"),
        ("data.pattern={label}/{subject}.mat", "{label}/{subject}.mat"),
        ("data.pattern=*/${x}=y.edf", "*/${x}=y.edf"),
        ("data.subjects=010,no,1e3", ["010", "no", "1e3"]),
        ("data.events={1: no, 'T 2': yes}", {"1": "no", "T 2": "yes"}),
        ("data.events=[T1,T2]", {"T1": "T1", "T2": "T2"}),
        ("seeds=3", [3]),
        ("wandb.checkpoints=True", True),
        ("wandb.project=2024", "2024"),
    ],
)
def test_a_value_is_read_by_the_type_of_its_field(word, expected):
    assert value_of(word.removeprefix("--").partition("=")[0], word) == expected


def test_presets_apply_first_then_files_then_single_values_whatever_their_order():
    Path("a.yaml").write_text("split: {preset: kfold, val_fraction: 0.3, seed: 1}\nrecipe.epochs: 5\ndata: files")
    settings = compose(["split.seed=2", "--config", "a.yaml", "split=loso", "recipe=paper"])
    assert (settings.split.kind, settings.split.val_fraction, settings.split.seed) == ("loso", 0.3, 2)
    assert (settings.recipe.epochs, settings.data.source, settings.data.band) == (5, "files", None)


def test_a_preset_named_beside_a_full_config_takes_effect_and_keeps_the_files_own_changes():
    Path("a.yaml").write_text(to_yaml(compose(["model.eegnet.dropout=0.5"]).plain()))
    model = compose(["--config=a.yaml", "model=eegnet"]).model
    assert (model.preset, model.head.kind, model.eegnet.dropout) == ("eegnet", "linear", 0.5)


@given(st.lists(st.text("ab01 :,'\"{}#é~-", min_size=1).filter(lambda text: text == text.strip()), min_size=1))
def test_printed_settings_read_back_unchanged(names):
    settings = compose([])
    settings = settings.with_changes(
        data=settings.data.with_changes(subjects=names, events={name: name for name in names})
    )
    Path("a.yaml").write_text(to_yaml(settings.plain()), "utf-8")
    assert compose(["--config", "a.yaml"]) == settings


@pytest.mark.parametrize(("group", "name"), [(group, name) for group in GROUPS for name in preset_names(group)])
def test_every_preset_composes(group, name):
    assert value_of(f"{group}.preset", f"{group}={name}") == name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_settings_file_may_be_in_any_unicode_encoding(encoding):
    Path("a.yaml").write_bytes("data:\r\n  events: {a: Füße, b: Hände}\r\n".encode(encoding))
    assert value_of("data.events", "--config", "a.yaml") == {"a": "Füße", "b": "Hände"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["recipe.epoch=3"], 'Did you mean "recipe.epochs"'),
        (["model.n_qubits=3"], 'Did you mean "model.head.n_qubits"'),
        (["seed=1"], 'Did you mean "seeds"'),
        (["epochs=1"], 'Did you mean "recipe.epochs"'),
        (["--batch-size", "8"], 'Did you mean "recipe.batch_size"'),
        (["learning_rate=1"], 'Did you mean "recipe.lr"'),
        (["trainer.max_epochs=1"], 'Did you mean "recipe.epochs"'),
        (["data.seed=1"], 'Did you mean "data.simulation.seed"'),
        (["data.zzz=1"], "qeegnet list settings"),
        (["data=BNCI2014_001"], "data=moabb data.name=BNCI2014_001"),
        (["data=Cho2017"], "data=moabb data.name=Cho2017"),
        (["data=physionet"], 'Did you mean "physionet_mi"'),
        (["data=my/recordings"], "data=files data.path=my/recordings"),
        (["data=mine.yaml"], "--config mine.yaml"),
        (["model=Deep4Net"], "model.backbone=Deep4Net"),
        (["model=EEGNet"], 'Did you mean "eegnet"'),
        (["model=loso"], 'Did you mean "split=loso"'),
        (["modle=eegnet"], 'Did you mean "model"'),
        (["model=qegnet"], 'Did you mean "qeegnet"'),
        (["model=../split/loso"], "no such preset"),
        (["data.align=euclid"], 'Did you mean "euclidean"'),
        (["model.head.projection=pooled"], 'Did you mean "pool"'),
        (["recipe.epochs=many"], "recipe.epochs: 'many' does not fit"),
        (["recipe.lr=nan"], "recipe.lr"),
        (["data.band=[38,4]"], "lower edge first"),
        (["data.band=[4"], "data.band: .* is neither a list"),
        (["data.events={T1:left,T2:right}"], "a colon, a space"),
        (["split.n_folds=3"], "no effect on split=holdout. Add split=kfold"),
        (["seeds=[1,1]"], "given twice"),
        (["model.head=linear"], "is a group of settings"),
        (["eegnet"], "name=value"),
        (["--config"], "not a setting"),
        (["--config", "missing.yaml"], "missing.yaml cannot be read"),
    ],
)
def test_a_wrong_setting_is_named_with_its_fix(words, message):
    with pytest.raises(InputError, match=message):
        compose(words)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"recipe:\n\tepochs: 3", "line 2.*not tabs"),
        (b"seeds: 1\nseeds: 2", 'line 2.*"seeds" is given twice'),
        (b"data:\n  pattern: {subject}/*.edf", "line 2.*Quote"),
        (b"- a", "name: value"),
        (b"recipe:\n  epoch: 3", "a.yaml: .*recipe.epochs"),
        (b"data:\n  events: {a: F\xfc\xdfe}", "line 2.*Save it as UTF-8"),
    ],
)
def test_a_faulty_settings_file_is_explained(content, message):
    Path("a.yaml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        compose(["--config", "a.yaml"])


def test_entries_of_a_mapping_add_up():
    assert value_of("data.events", "data.events.T1=left", "data.tmax=2", "--data.events.T2=right") == {
        "T1": "left",
        "T2": "right",
    }
