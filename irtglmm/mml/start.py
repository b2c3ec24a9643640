"""Starting values from classical item statistics."""

from typing import Any

import numpy as np

from irtglmm.arrays import Floats
from irtglmm.mml.models import ItemModel
from irtglmm.tables.responses import Responses

_LOGIT_PER_PROBIT = 1.7


def natural_start(
    model: ItemModel, responses: Responses, correlation: Floats, weights: Floats | None = None
) -> Floats:
    """Natural parameters from each item's margins and its `correlation` with the rest."""
    margins: list[Any] = responses.counts
    if weights is not None:
        pairs = zip(responses.codes, responses.values, strict=True)
        margins = [np.bincount(row + 1, weights, len(values) + 1)[1:] for row, values in pairs]
    loading = np.clip(1.35 * correlation, -0.85, 0.85)
    slope = _LOGIT_PER_PROBIT * loading / np.sqrt(1 - loading**2)
    # The slope of adjacent categories is per point of the score, so it falls as scores spread.
    per_point = np.ones(len(slope))
    for j in np.flatnonzero(responses.n_steps > 1) if not model.graded else ():
        score, share = np.arange(len(margins[j])), margins[j] / margins[j].sum()
        per_point[j] = 0.5 / max(np.sqrt(share @ (score - share @ score) ** 2), 0.5)
    slope = np.where(np.abs(slope) < 0.2, 0.2, slope) * per_point
    sd = 1.0 if model.slopes else max(float(np.median(slope)), 0.4 * float(np.median(per_point)))
    if not model.slopes:
        slope = np.ones(len(slope))
    steps = []
    for counts, a in zip(margins, slope * sd, strict=True):
        n = counts + 0.5
        if model.graded or len(n) == 2:
            below = np.cumsum(n)[:-1]
            steps.append(np.log((n.sum() - below) / below) * np.hypot(1, a / _LOGIT_PER_PROBIT))
        else:
            steps.append(np.diff(np.log(n)))
    return np.concatenate([*steps, slope, [0, sd, 0]])
