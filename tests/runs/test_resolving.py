"""One step gives the settings that run, and every setting says its role."""

from pathlib import Path

import pytest
import yaml

from qeegnet import InputError, train
from qeegnet.data.settings import DataSettings
from qeegnet.features import TimeStatistics
from qeegnet.models.pipelines.parts import FEATURES, Features
from qeegnet.reporting.protocol import preprocessing_text
from qeegnet.runs.settings import compose, resolve_settings, run_request
from qeegnet.schema import Role, roles_of
from tests.recordings import files, write_npz


def test_every_setting_of_the_data_says_its_role():
    assert [name for name, field in DataSettings.model_fields.items() if not roles_of(field)] == []


def test_every_setting_that_shapes_the_trials_has_words_for_the_report():
    shaping = DataSettings.names_with(Role.CUT | Role.PREPROCESSING | Role.REJECTION | Role.SAMPLING)
    assert [name for name in shaping if not DataSettings.model_fields[name].title] == []


@pytest.mark.parametrize(
    ("word", "phrase"),
    [("data.causal=true", "causal"), ("data.balance=true", "balanced"), ("data.bad_markers=[7]", "markers 7 dropped")],
)
def test_the_report_names_a_step_only_if_it_ran(word, phrase):
    assert phrase in preprocessing_text(compose([word])) and phrase not in preprocessing_text(compose())


@pytest.mark.parametrize(
    ("words", "idle"),
    [
        (["model=tangent_lr", "recipe.lr=0.1"], "recipe.lr"),
        (["model=tangent_lr", "model.n_trees=5"], "model.n_trees"),
        (["model=eegnet", "model.head.n_qubits=5"], "model.head.n_qubits"),
        (["model.c=2"], "model.c"),
        (["model=qeegnet_authors", "model.eegnet.dropout=0.1"], "model.eegnet.dropout"),
    ],
)
def test_a_setting_that_tunes_an_absent_part_gets_a_note_and_makes_no_other_run(caplog, words, idle):
    settings = resolve_settings(run_request(words))
    assert f"{idle} has no effect on model=" in caplog.text and idle not in settings.identity()


@pytest.mark.parametrize(
    "word", ["model.head.code=a.py:f", "model.head.shots=5", "transfer.pretrain=true", "init_from=a"]
)
def test_a_setting_that_asks_for_work_which_would_not_happen_is_refused(word):
    with pytest.raises(InputError, match=word.partition("=")[0]):
        resolve_settings(run_request(["model=tangent_lr", word]))


@pytest.mark.parametrize("preset", ["qeegnet_plus", "vqc", "density_qsvm", "plv_agate", "atcnet"])
def test_a_preset_and_its_printed_settings_get_no_note(cli, preset):
    status, printed, err = cli("train", f"model={preset}", "--print-config")
    Path("a.yaml").write_text(printed)
    assert (status, "Note" in err) == (0, False) and cli("train", "--config", "a.yaml", "--print-config")[1:] == (
        printed,
        err,
    )


def test_print_config_shows_what_init_from_brings(cli):
    first = train(*files(write_npz(), "model=qeegnet_strong", "data.band=[2,20]", "recipe.epochs=1"))
    words = files(
        write_npz("new.npz", seed=1), f"init_from={first.to_frame().checkpoint[0]}", "recipe.epochs=1", "out=run"
    )
    printed = yaml.safe_load(cli("train", *words, "--print-config").out)
    assert printed == train(*words)["settings"] and printed["model"]["head"]["ansatz"] == "strong"


def test_a_new_feature_is_one_definition_and_one_line(monkeypatch):
    monkeypatch.setitem(FEATURES, "new", Features("each channel's statistics, anew", lambda *_: TimeStatistics()))
    results = train(*files(write_npz(), "model=tangent_lr", "model.features=new", "report=true", "out=run"))
    assert results["complete"] and "statistics, anew" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    "word", ["data.stride=0.5", "transfer.pretrain_epochs=3", "model.head.map_repeats=3", "slurm.minutes=5"]
)
def test_a_setting_that_tunes_what_is_switched_off_gets_a_note(caplog, word):
    resolve_settings(run_request([word]))
    assert f"{word.partition('=')[0]} has no effect without" in caplog.text
