"""Starting values: a fit without random effects, and a rough share of what it leaves."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from irtglmm.mixed.links import Array
from irtglmm.mixed.rows import Rows

_GLM_STEPS = 3


class Start(NamedTuple):
    """Starting parameters, and the size of a large change in the linear predictor."""

    theta: Array
    unit: float


def starting_values(rows: Rows, spans: list[slice]) -> Start:
    """Guess the parameters, in a way that does not depend on the units of any column."""
    family = rows.family
    working = family.working(rows.y, rows.trials) - rows.offset
    beta = _regress(rows, np.ones(len(working)), working)
    unit = 1.0
    if family.continuous:
        unit = float(np.std(working - rows.x @ beta)) or 1.0
    eta = rows.offset + rows.x @ beta
    s = family.start(rows.y, eta)
    f = rows.density(eta, s, 2).f
    for _ in range(0 if family.continuous else _GLM_STEPS):
        step = _regress(rows, np.abs(f[2]), f[1])
        moved = eta + rows.x @ step
        there = rows.density(moved, s, 2).f
        if not there[0].sum() > f[0].sum():
            break
        beta, eta, f = beta + step, moved, there

    # Each effect starts with an equal share of the variance, on whitened columns of Z.
    q = rows.z.shape[1]
    root = np.zeros((q, q))
    for span in spans:
        z = rows.z[:, span]
        root[span, span] = np.linalg.cholesky(np.linalg.inv(z.T @ z / len(z)))
    root *= 0.7 * unit / np.sqrt(q)
    return Start(np.concatenate([beta, root[rows.entries], [s] * bool(family.dispersion)]), unit)


def _regress(rows: Rows, weights: Array, right: Array) -> Array:
    """Solve X' diag(weights) X beta = X' right."""
    gram = rows.gram(weights)
    if not gram.size:
        return np.zeros(0)
    gram[np.diag_indices_from(gram)] *= 1 + 1e-12
    gram[np.diag_indices_from(gram)] += 1e-300
    return linalg.cho_solve(linalg.cho_factor(gram, check_finite=False), rows.x.T @ right)
