"""Several checkpoints as one decoder."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet.data.trials import Table
from qeegnet.errors import InputError, listing
from qeegnet.inference.decoder import Decoder, Method
from qeegnet.inference.stream import Member
from qeegnet.stored.learnt import LearntTrials


class Ensemble(Decoder):
    """Averages its members' probabilities, and sets their embeddings side by side.

    Its `classes`, `ch_names`, `sfreq` and `window` are the first member's.
    """

    def __init__(self, members: Sequence[Decoder]) -> None:
        vars(self).update(vars(members[0]))
        self.members = list(members)
        for member in members:
            if set(member.classes) != set(self.classes):
                raise InputError(
                    f"An ensemble's models need the same classes, and these have {listing(self.classes)} and "
                    f"{listing(member.classes)}. Leave one out."
                )

    def classify(self, X: np.ndarray) -> np.ndarray:
        return self._combine([member.classify(X) for member in self.members], "predict_proba")

    def calibrate(self, data: Any, **settings: Any) -> "Ensemble":
        return Ensemble([member.calibrate(data, **settings) for member in self.members])

    def save(self, path: Any) -> None:
        raise InputError("A checkpoint holds one model, and this is an ensemble. Save each of its `members`.")

    def export(self, path: Any, format: str | None = None) -> list[Path]:
        raise InputError("An export holds one model, and this is an ensemble. Export each of its `members`.")

    @property
    def network(self) -> None:
        raise InputError("An ensemble has a network for each of its `members`, and none of its own.")

    def preprocess(self, data: Any, **settings: Any) -> np.ndarray:
        raise InputError("Each of an ensemble's `members` scales trials in its own way. Ask one of those.")

    def _stream_members(self, classes: Sequence[str]) -> list[Member]:
        return [model for member in self.members for model in member._stream_members(classes)]

    def _in_blocks(
        self, data: Any, changes: dict[str, Any], method: Method, mark_learnt: bool = False
    ) -> Iterator[tuple[Table, np.ndarray]]:
        """Members that preprocess as the first does share its trials. The others read the data themselves."""
        others = {
            id(m): np.concatenate([values for _, values in m._in_blocks(data, changes, method)])
            for m in self.members
            if not m._preprocessing.prepares_like(self._preprocessing)
        }
        done = 0
        mismatch = InputError("The ensemble's models find different trials here. Combine models with the same events.")
        for trials, cases in self._cases(data, changes, mark_learnt):
            chosen = np.arange(len(cases))
            if any(len(values) < done + len(cases) for values in others.values()):
                raise mismatch
            outputs = [
                others[id(m)][done + chosen] if id(m) in others else m._apply(method, trials, cases)
                for m in self.members
            ]
            done += len(cases)
            yield cases.table, self._combine(outputs, method)
        if any(len(values) != done for values in others.values()):
            raise mismatch

    def _learnt(self) -> list[LearntTrials]:
        return [learnt for member in self.members for learnt in member._learnt()]

    def _combine(self, outputs: list[np.ndarray], method: Method) -> np.ndarray:
        if method == "embed":
            return np.hstack(outputs)
        return np.mean(
            [out[:, list(map(m.classes.index, self.classes))] for m, out in zip(self.members, outputs, strict=True)], 0
        )

    def __repr__(self) -> str:
        return f"Ensemble({len(self.members)} models, classes={self.classes}, ch_names={self.ch_names})"
