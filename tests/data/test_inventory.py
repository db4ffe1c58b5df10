import re
from pathlib import Path

import numpy as np
import pytest

from qeegnet.data.excerpt import first_excerpt
from qeegnet.data.inventory import take_inventory
from qeegnet.reporting import data_page
from qeegnet.runs.settings import compose
from tests.data import writers
from tests.data.reading import CUES, EXPERIMENT, notes, read, refusal
from tests.recordings import files, noise, write_edf, write_npz


def test_prepare_shows_where_each_fact_came_from_and_counts_what_is_not_used(cli):
    Path("d").mkdir()
    writers.table(EXPERIMENT, "d/s1.csv")
    writers.table(writers.Experiment(EXPERIMENT.names, [5, 5]), "d/s2.csv")
    Path("d/old.csv").touch()
    words = files("d", "data.pattern=s{subject}.csv", "data.events=[770]", "data.tmax=2.5")
    printed = " ".join(cli("prepare", *words).out.split())
    for line in (
        "from data.pattern",
        "Classes: 770 from the column marker",
        "Channels: 3 (C3, Cz, C4) from the header",
        "from the steps in the column time",
        "from numbers in uV, judging by their size",
        "Unused: 5 markers: 769 (3), 5 (2)",
        "s2.csv gives no trial",
        "Not read: 1 other file (old.csv)",
    ):
        assert line in printed
    assert " ".join(cli("prepare", *words).out.split()) == printed  # from the cache


def test_trials_that_are_lost_are_counted_by_reason():
    markers = [(0, "a", 2), (0, "a", 2), (3, "a", 0.5), (30, "a", 2)]
    trials = read(write_edf("a.edf", noise(3, 1280), markers=markers), "data.events=[a]", "data.window=1")
    assert trials.dropped == {"marked twice": 1, "shorter than data.window": 1} and len(trials) == 2
    assert "a.edf has 1 marker outside its samples" in notes(trials)
    assert read(write_npz(), "data.events=[rest]").dropped == {"with a label that is not in data.events": 20}


@pytest.mark.parametrize(
    "spellings", [["left hand", "Left hand", "left  hand.", "LeftHand"], ["1", "1.0", "1.00E+00", "01"]]
)
def test_spellings_of_one_label_are_one_class(spellings):
    write_edf("a.edf", noise(3, 1280), markers=list(enumerate(spellings)))
    assert len(read("a.edf", f"data.events=[{spellings[0]}]", "data.tmax=1")) == 4
    for subject, spelling in enumerate(spellings):
        write_npz(f"d/{subject}.npz", 4, y=[spelling, "a", spelling, "A"])
    trials = read("d", "data.pattern={subject}.npz")
    assert len(set(trials.table["label"])) == 3 and "are one class" in notes(trials)
    assert take_inventory(compose(files("d", "data.pattern={subject}.npz")).data).classes == sorted(
        set(trials.table["label"])
    )


def test_a_marker_that_fits_two_classes_is_refused():
    write_edf("a.edf", noise(3, 1280), markers=[(1, "visual/left")])
    assert "fits both" in refusal("a.edf", "data.events=[visual,left]", "data.tmax=1")


def test_the_pictures_show_the_files_samples_markers_and_class_means():
    settings = compose(files(*writers.gdf(EXPERIMENT), *CUES, "data.channels=[C4,Cz]")).data
    means = data_page.ClassMeans()
    found = take_inventory(settings, means.add)
    own = EXPERIMENT.trials[np.array(EXPERIMENT.codes) == 770, 1:]
    np.testing.assert_allclose(means.responses["770"], (own - own.mean(-1, keepdims=True)).sum(0), atol=1e-3)
    total_power = means.powers["770"].sum(-1) / 3 * np.diff(means.frequencies)[0]
    np.testing.assert_allclose(total_power, own.var(-1).mean(0), rtol=0.3)

    excerpt = first_excerpt(settings, found.layout, "a.gdf")
    np.testing.assert_allclose(excerpt.signal[0], EXPERIMENT.signal[1:], atol=1e-4)
    (axes,) = data_page.signal_figure(excerpt, found.layout.ch_names, found.classes).axes
    assert [(text.xy[0], text.get_text()) for text in axes.texts] == list(enumerate(map(str, EXPERIMENT.codes), 1))


def test_the_page_holds_the_facts_and_four_pictures_and_a_run_may_follow_it(cli):
    words = files(write_npz(y=["<b>", "$a$"] * 20), "out=run")
    assert str(Path("run/data_report/report.html")) in cli("prepare", "--report", *words).out
    page = Path("run/data_report/report.html").read_text()
    assert len(re.findall("<figure>", page)) == 4 and "could not" not in page
    assert "the variable sfreq" in page and "<b>" not in page
    assert "Report:" not in cli("prepare", "--report=false", *words).out
    status, _, said = cli("train", *words, "model=majority", "data.keep=[C4,C3]")
    assert status == 0 and "Channels: C3, C4" in said


def test_an_empty_settings_file_is_refused(refused):
    Path("a.yaml").write_text("# to do\n")
    assert "a.yaml holds no settings" in refused("prepare", "--config", "a.yaml")
