import itertools
import json
import math
from pathlib import Path

import pandas as pd
import pytest

from qeegnet.runs.settings import compose
from qeegnet.settings.presets import preset_names
from qeegnet.workflows.reproduce import read_study

QUICK = ["recipe.epochs=1", "model.n_trees=5", "model.vqc.iterations=2", "report=false", "jobs=1", "out=s"]
TRIALS = ["data=simulated", "data.simulation.n_subjects=2", "data.simulation.n_trials=12"]
COHORT = ["data=simulated_cohort", "data.simulation.n_subjects=10", "split=kfold", "split.n_folds=2"]
SMALL = {
    "density_matrix": COHORT,
    "eigenvalues": COHORT,
    "calibration": [*TRIALS, "data.simulation.n_trials=80", "transfer.pretrain_epochs=1"],
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (SMALL.get(name) is COHORT)) for name in preset_names("study")],
)
def test_every_study_runs_on_other_data(cli, name):
    status, _, _ = cli("reproduce", name, *SMALL.get(name, TRIALS), *QUICK)
    parts = json.loads(Path("s/study.json").read_text())["parts"]
    assert status == 0 and len(parts) == (1 if name == "qeegnet_table3" else len(read_study(name).parts))
    for key in parts:
        part, table = read_study(name).parts[key], pd.read_csv(f"s/tables/{key}.csv", index_col="model")
        cells = sum(math.prod(map(len, own.vary.values())) for own in part.models.values())
        assert len(table) == cells + 1 and table.index[-1] == "majority" and table.accuracy.between(0, 1).all()
        assert ("published" in " ".join(table.columns)) == bool(part.published)
    assert ("for other data" in Path("s/report.html").read_text()) == any(
        read_study(name).parts[key].published for key in parts
    )


@pytest.mark.parametrize("name", preset_names("study"))
def test_every_studys_own_settings_compose(name):
    study = read_study(name)
    for part in study.parts.values():
        cells = {
            "_".join([name, *map(str, values)])
            for name, own in part.models.items()
            for values in itertools.product(*own.vary.values())
        }
        assert set(part.published) <= cells
        for own in part.models.values():
            words = [*study.settings, *part.settings, *part.data, *own.settings]
            assert compose(words).data.source != "simulated" or study.private


def test_the_papers_tables_keep_its_recipe_and_quote_its_figures(cli):
    out = cli("reproduce", "qeegnet_table2", *TRIALS, *QUICK).out
    assert "published accuracy" in out and "0.381" in out
    assert json.loads(Path("s/bcic2a/eegnet/results.json").read_text())["settings"]["recipe"]["preset"] == "paper"


def test_a_study_asks_for_the_data_that_it_lacks(refused):
    assert "private" in refused("reproduce", "density_matrix")
    assert "kaggle_ern.NAME=VALUE" in refused("reproduce", "qeegnet_table3")
    assert "nowhere does not exist" in refused("reproduce", "qeegnet_table3", "kaggle_ern.data.path=nowhere")
    assert 'Did you mean "eigenvalues"' in refused("reproduce", "eigenvalue")
    assert not list(Path().iterdir())
