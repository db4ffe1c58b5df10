"""How well the label follows from the person, the file or the time alone, with no look at the EEG."""

from collections.abc import Mapping

import numpy as np

from qeegnet.data.trials import RECORDING, Table, group_ids
from qeegnet.errors import listing

Confounds = dict[str, float]  # balanced accuracies, by what predicts; "chance" among them

_N_DRAWS = 5
_MARKED = 0.07  # above chance


def confounds_of(table: Table) -> Confounds:
    """Those that can be told: there must be several people, several files, or several cues in a recording."""
    labelled = table["label"] != ""
    if len(set(table["label"][labelled])) < 2:
        return {}
    table = {name: table[name][labelled] for name in (*RECORDING, "cue", "label")}
    labels, people, recordings = (group_ids(table, *names) for names in (["label"], ["subject"], RECORDING))
    found = {"chance": 1 / (labels.max() + 1)}
    if people.any():
        found["the person"] = _by_group(people, labels)
    if recordings.max() > people.max():
        found["the file"] = _by_group(recordings, labels)
    cues = np.unique(recordings * (table["cue"].max() + 1) + table["cue"], return_index=True)[1]
    follows = np.diff(recordings[cues]) == 0
    if len(set(labels[cues][1:][follows])) > labels.max():  # a cue is guessed to be of the class of the one before
        found["the time"] = _balanced_accuracy(labels[cues][:-1][follows], labels[cues][1:][follows])
    return {name: round(float(max(score, found["chance"])), 3) for name, score in found.items()}


def _by_group(groups: np.ndarray, labels: np.ndarray) -> float:
    """A random half of the trials shows which class is commoner in each group than overall, and the rest is scored."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(_N_DRAWS):
        is_known = rng.random(len(labels)) < 0.5
        counts = 1e-6 * rng.random((groups.max() + 1, labels.max() + 1))  # which settles ties
        np.add.at(counts, (groups[is_known], labels[is_known]), 1)
        guesses = (counts / np.bincount(labels)).argmax(1)[groups]
        scores += [_balanced_accuracy(guesses[~is_known], labels[~is_known])] if not is_known.all() else []
    return float(np.mean(scores))


def _balanced_accuracy(guesses: np.ndarray, labels: np.ndarray) -> float:
    return float(np.mean([(guesses[labels == label] == label).mean() for label in np.unique(labels)]))


def confounds_text(found: Mapping[str, float]) -> str | None:
    if len(found) < 2:
        return None
    scores = listing(f"{name} {score:.2f}" for name, score in found.items() if name != "chance")
    text = f"Without the EEG, the label is predicted by {scores} (balanced accuracy; chance is {found['chance']:.2f})."
    return f"{text} A model may score by recognising {' or '.join(marked(found))}." if marked(found) else text


def marked(found: Mapping[str, float]) -> list[str]:
    return [name for name, score in found.items() if score >= found["chance"] + _MARKED]
