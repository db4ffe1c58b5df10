import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qeegnet import InputError, load, train
from tests.recordings import noise, trials_of

KEPT = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
COLUMNS = [*KEPT.split(), "P08"]
TESTED = [1, 3, 4, 5, 8, 9, 10, 15, 19, 25]
SETTINGS = ["data=kaggle_ern", "data.path=ern"]


def ids(subjects):
    return [
        f"S{s:02}_Sess{n:02}_FB{i + 1:03}" for s in subjects for n in range(1, 6) for i in range(100 if n == 5 else 60)
    ]


def write_session(subject, session, labels, spacing=20):
    """An error answers on Cz after 0.25 s. P08, which is not kept, spans exactly 200 microvolts."""
    onsets = 200 + spacing * np.arange(len(labels))
    table = pd.DataFrame(noise(onsets[-1] + 300, 21, seed=subject).round(1) / 10, columns=[*COLUMNS, "EOG"])
    table.loc[onsets[np.equal(labels, 0)] + 50, "Cz"] = 50
    table["P08"], table["EOG"] = 100 * (-1) ** table.index.to_numpy(), 900 * table.EOG
    table.insert(0, "Time", table.index / 200)
    table["FeedBackEvent"] = table.index.isin(onsets).astype(int)
    path = Path("ern", "test" if subject in TESTED else "train", f"Data_S{subject:02}_Sess{session:02}.csv")
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)


def write_dataset(subjects, header=""):
    rng, others = np.random.default_rng(0), [s for s in range(1, 27) if s not in TESTED]
    labels = pd.Series((rng.random(26 * 340) < 0.7).astype(int), ids(range(1, 27)), name="Prediction").rename_axis(
        "IdFeedBack"
    )
    for subject in subjects:
        write_session(subject, 2, labels.filter(like=f"S{subject:02}_Sess02"))
    labels[ids(others)].to_csv("ern/TrainLabels.csv")
    Path("ern/true_labels.csv").write_text(header + "\n".join(map(str, labels[ids(TESTED)])))


@pytest.mark.parametrize("header", ["", "label\n"])
def test_trials_have_their_times_labels_scaling_and_channels(header):
    write_dataset([2, 8], header)
    X, table = trials_of(*SETTINGS)
    assert X.shape == (120, 19, 400)
    np.testing.assert_allclose(X[:, COLUMNS.index("Cz"), 190], 0.5 * (table["label"] == "error"), atol=0.05)


def test_four_folds_share_the_test_subjects_and_a_checkpoint_reads_a_raw_file():
    write_dataset([2, 6, 12, 17, 22, 3])
    results = train(*SETTINGS, "recipe.epochs=1", "out=run")
    assert results["classes"] == ["error", "correct"] and results["summary"]["f1"]["mean"] is not None
    sizes = [(fold["n_train"], fold["n_val"], fold["n_test"]) for fold in results["folds"]]
    assert sizes == [(180, 120, 60), *[(240, 60, 60)] * 3]
    found = load(Path("run", results["folds"][0]["checkpoint"])).predict_proba("ern/test/Data_S03_Sess02.csv")
    np.testing.assert_allclose(found[:, 1], pd.read_csv("run/predictions.csv").p_correct[:60], atol=1e-6)


def test_without_test_labels_it_trains_and_writes_a_submission(cli):
    write_dataset([2, 12, 3])
    Path("ern/true_labels.csv").unlink()
    status, out, _ = cli("train", *SETTINGS, "recipe.epochs=1", "out=run")
    submission, predictions = pd.read_csv("run/submission.csv"), pd.read_csv("run/predictions.csv")
    assert status == 0 and "no labelled test trials" in out and "label" not in predictions
    assert submission.IdFeedBack.tolist() == [f"S03_Sess02_FB{i:03}" for i in range(1, 61)]
    np.testing.assert_allclose(submission.Prediction, predictions.groupby("trial").p_correct.mean())


def test_labels_that_cannot_be_placed_are_refused():
    write_dataset([2])
    write_session(3, 1, [1] * 59)
    with pytest.raises(InputError, match="59 feedbacks in place of 60"):
        trials_of(*SETTINGS)
    Path("ern/true_labels.csv").write_text("1\n0\n")
    with pytest.raises(InputError, match="has 2 rows"):
        trials_of(*SETTINGS)


@pytest.mark.parametrize("subset", [[], ["data.subjects=[25,26]"]])
def test_labels_are_those_of_the_real_tables(real_data, subset):
    tables = real_data / "kaggle_ern_labels"
    shutil.copytree(tables, "ern", copy_function=shutil.copyfile)
    Path("ern").chmod(0o755)
    for subject, session in ((1, 1), (9, 5), (25, 3), (2, 4), (26, 5)):
        write_session(subject, session, [1] * (100 if session == 5 else 60), spacing=2)
    truth = pd.read_csv(tables / "TrainLabels.csv", index_col=0).Prediction.to_dict()
    truth |= dict(
        zip(
            pd.read_csv(tables / "SampleSubmission.csv").IdFeedBack, np.loadtxt(tables / "true_labels.csv"), strict=True
        )
    )
    table = pd.DataFrame(trials_of(*SETTINGS, *subset)[1])
    expected = [truth[f"S{row.subject:0>2}_Sess0{row.session}_FB{row.trial + 1:03}"] for row in table.itertuples()]
    assert (table.label == "correct").tolist() == expected and len(table) == (160 if subset else 380)
