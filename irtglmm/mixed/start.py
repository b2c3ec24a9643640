"""Starting values: a fit without random effects, and a rough share of what it leaves."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from irtglmm.arrays import Floats
from irtglmm.errors import InputError
from irtglmm.mixed.rows import Rows

_GLM_STEPS = 3
_RUN_ROWS = 50_000
_LEAST_VARIANCE = 0.05


class Start(NamedTuple):
    """Starting parameters, and the size of a large change in the linear predictor."""

    theta: Floats
    unit: float


def starting_values(rows: Rows, spans: list[slice]) -> Start:
    """Guess the parameters, in a way that does not depend on the units of any column."""
    family = rows.family
    beta, unit = _least_squares(rows)
    s = family.start(rows.y, rows.offset + rows.x @ beta) if family.dispersion else 0.0
    value, slope, weight = _without_effects(rows, beta, s)
    for _ in range(0 if family.continuous else _GLM_STEPS):
        moved = beta + _regress(rows, weight, slope)
        there = _without_effects(rows, moved, s)
        if not there[0] > value:
            break
        beta, (value, slope, weight) = moved, there

    # Each column of Z, less its share in those before it, gets a moment estimate of its variance.
    root = np.zeros((rows.z.shape[1],) * 2)
    for span in spans:
        z = rows.z[:, span]
        root[span, span] = np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z))).T
    variances: Floats = np.empty(len(root))
    for column, factor in enumerate(rows.factor_of):
        w, levels = rows.z @ root[:, column], rows.levels[:, factor]
        pull, information = np.bincount(levels, slope * w), np.bincount(levels, weight * w**2)
        seen = information > 0
        variances[column] = (pull[seen] ** 2 / information[seen] - 1).sum() / information.sum()
    variances = np.maximum(
        variances, _LEAST_VARIANCE * (1 / weight.mean() if family.continuous else 1)
    )
    beta, variances, s = family.conditional(beta, variances, s)
    root = np.linalg.qr((root * np.sqrt(variances)).T)[1].T
    root *= np.sign(np.diag(root))
    return Start(np.concatenate([beta, root[rows.entries], [s] * bool(family.dispersion)]), unit)


def _least_squares(rows: Rows) -> tuple[Floats, float]:
    """Regress the responses on the scale of the link; if continuous, gauge their noise too."""
    working = rows.family.working(rows.y, rows.trials) - rows.offset
    beta = _regress(rows, None, working)
    if not rows.family.continuous:
        return beta, 1.0
    residuals = working - rows.x @ beta
    spread = float(np.std(residuals))
    if not spread > 1e-11 * np.abs(working).max():
        raise InputError("The fixed terms give the response exactly, so there is nothing to fit.")
    within = [spread]
    for levels, values in product(rows.levels.T, (working, residuals)):
        sizes = np.bincount(levels)
        deviations = values - np.bincount(levels, values)[levels] / sizes[levels]
        if degrees := len(levels) - np.count_nonzero(sizes):
            within.append(float(np.sqrt(deviations @ deviations / degrees)))
    return beta, max(min(within), 1e-6 * spread)


def _without_effects(rows: Rows, beta: Floats, s: float) -> tuple[float, Floats, Floats]:
    """Return the sum of f, and each row's f1 and |f2|, with the random effects at 0."""
    eta = rows.offset + rows.x @ beta
    value, slope, weight = 0.0, np.empty(len(eta)), np.empty(len(eta))
    for start in range(0, len(eta), _RUN_ROWS):
        run = slice(start, start + _RUN_ROWS)
        f = rows.family.density(rows.y[run], rows.trials[run], eta[run], s, 2).f
        value, slope[run], weight[run] = value + f[0].sum(), f[1], np.abs(f[2])
    return value, slope, weight


def _regress(rows: Rows, weights: Floats | None, right: Floats) -> Floats:
    """Solve X' diag(weights) X beta = X' right."""
    gram = rows.gram(weights)
    if not gram.size:
        return np.zeros(0)
    gram[np.diag_indices_from(gram)] *= 1 + 1e-12
    gram[np.diag_indices_from(gram)] += 1e-300
    return linalg.cho_solve(linalg.cho_factor(gram, check_finite=False), rows.x.T @ right)
