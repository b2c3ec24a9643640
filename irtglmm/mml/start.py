"""Classical item statistics: for starting values, and for spotting reversed items."""

import numpy as np

from irtglmm.arrays import Floats, Ints
from irtglmm.mml.models import ItemModel
from irtglmm.tables.responses import Responses

_ENOUGH = 4000
_LOGIT_PER_PROBIT = 1.7


def rest_correlations(responses: Responses) -> tuple[Floats, Ints]:
    """Each item's correlation with the rest of the test, and on how many persons it rests."""
    n = responses.codes.shape[1]
    codes = responses.codes
    if n > _ENOUGH:
        codes = codes.take(np.random.default_rng(0).choice(n, _ENOUGH, replace=False), axis=1)
    seen = codes >= 0
    count = seen.sum(axis=1)
    y = np.maximum(codes, 0).astype(float)
    y -= (y.sum(axis=1) / np.maximum(count, 1))[:, None]
    y *= seen
    total = y.sum(axis=0)
    own, both = np.einsum("ji,ji->j", y, y), y @ total
    spread = own * (seen @ total**2 - 2 * both + own)
    return (both - own) / np.sqrt(np.maximum(spread, 1e-12)), count


def natural_start(model: ItemModel, responses: Responses, correlation: Floats) -> Floats:
    """Natural parameters from each item's margins and its `correlation` with the rest."""
    loading = np.clip(1.35 * correlation, -0.85, 0.85)
    slope = _LOGIT_PER_PROBIT * loading / np.sqrt(1 - loading**2)
    if not model.graded:
        slope /= np.sqrt(responses.n_steps)
    slope = np.where(np.abs(slope) < 0.2, 0.2, slope)
    sd = 1.0 if model.slopes else max(float(np.median(slope)), 0.4)
    if not model.slopes:
        slope = np.ones(len(slope))
    steps = []
    for counts, a in zip(responses.counts, slope * sd, strict=True):
        n = counts + 0.5
        if model.graded or len(n) == 2:
            below = np.cumsum(n)[:-1]
            steps.append(np.log((n.sum() - below) / below) * np.hypot(1, a / _LOGIT_PER_PROBIT))
        else:
            steps.append(np.diff(np.log(n)))
    return np.concatenate([*steps, slope, [0, sd, 0]])
