"""What each circuit of a fitted network has learnt, on the fold's own trials."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qeegnet.data.splitting.cases import Inputs
from qeegnet.fitting.fitter import Fitted
from qeegnet.models.contract import Predictor
from qeegnet.quantum import analysis
from qeegnet.training.fold import FoldData

_MOST_CASES, _MOST_ROWS = 200, 2048


def examine(
    predictor: Predictor, fitted: Fitted, fold: FoldData, inputs: Callable[[np.ndarray], Inputs]
) -> dict[str, Any]:
    """The `predictor` has exact circuits. A surrogate learns on training trials, and is judged on held-out ones."""
    _, train, val, test = fold.cases
    judged = test if len(test) else val
    if not (len(train) and len(judged)):
        return {}
    learnt_on, judged_on = (inputs(cases[:: len(cases) // _MOST_CASES + 1]) for cases in (train, judged))
    (_, learning), (decisions, judging) = _traced(predictor, learnt_on), _traced(predictor, judged_on)
    findings = {}
    for name in filter(judging.__contains__, learning):
        layer, history = predictor.circuits[name], fitted.circuits.get(name)
        weights = layer.all_weights().detach().flatten()
        description = layer.engine.description if layer.engine else None
        found, surrogate = analysis.of_trained(description, weights, learning[name], judging[name])
        layer.stand_in = surrogate
        agreement = float((predictor.predict_proba(judged_on).argmax(1) == decisions).mean())
        layer.stand_in = None
        moved = (weights - history.start).abs() if history and len(weights) else None
        findings[name] = found | {
            "weights": weights.tolist(),
            "moved": None if moved is None else {"mean": float(moved.mean()), "most": float(moved.max())},
            "gradients": [[*pair] for pair in history.gradients.items() if np.isfinite(pair[1])] if history else [],
            "same_decisions": agreement,
            "n_cases": len(decisions),
            "part": "test" if len(test) else "validation",
        }
    return {name: findings[name] for name in predictor.circuits if name in findings}


def _traced(predictor: Predictor, inputs: Inputs) -> tuple[np.ndarray, dict[str, analysis.Examples]]:
    """Its decisions, and a sample of what went into each circuit and came out."""
    calls: dict[str, list[tuple[Tensor, Tensor]]] = {}
    generator = torch.Generator().manual_seed(0)

    def sample(rows: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        kept = torch.randperm(len(rows), generator=generator)[:_MOST_ROWS]
        return rows[kept], outputs[kept]

    def record(name: str, rows: Tensor, *arguments: Any) -> Tensor:
        outputs = predictor.circuits[name].runner(rows, *arguments)
        calls.setdefault(name, []).append(sample(rows, outputs))
        return outputs

    for name, layer in predictor.circuits.items():
        layer.stand_in = partial(record, name)
    try:
        decisions = predictor.predict_proba(inputs).argmax(1)
    finally:
        for layer in predictor.circuits.values():
            layer.stand_in = None
    return decisions, {name: sample(*map(torch.cat, zip(*pairs, strict=True))) for name, pairs in calls.items()}
