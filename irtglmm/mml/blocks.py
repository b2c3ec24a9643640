"""Many persons with the same items and covariates, in an adjacent-category model with slopes.

Their conditional score is a constant, plus z times a vector of their own, minus a table that they
share. So its posterior covariance is a few matrix products, at far less than the cost of one outer
product per person and node.
"""

import numpy as np

from irtglmm.arrays import Floats, Ints
from irtglmm.mml.curves import Layout, add_conditional_hessian, natural_parameters
from irtglmm.mml.kernels import OBSERVED, Grid, Tables, posterior, scatter

SMALLEST_BLOCK = 100
_AT_ONCE = 1024


def integrate_block(
    layout: Layout,
    grid: Grid,
    coefficients: Floats,
    x: Floats,
    responses: Ints,
    weights: Floats,
    mode: int,
    gradient: Floats,
    half: Floats,
) -> float:
    """Add the block's totals to `gradient` and `half`, as `integrate` does; return its loglik."""
    tables = Tables.empty(layout, grid)
    nu, z, first = tables.nu, grid.z, layout.first
    natural_parameters(layout, coefficients, x, nu)
    posterior(layout, grid, tables, responses[0], 0)
    items = np.flatnonzero(responses[0] >= 0)
    step_item = np.repeat(np.arange(len(first) - 1), np.diff(first))
    steps = np.flatnonzero(responses[0][step_item] >= 0)
    owner, level = np.searchsorted(items, step_item[steps]), steps - first[step_item[steps]]
    a, stretch = nu[first[-1] + items], np.exp(nu[-1] / 2)
    mean, sd = nu[-3], nu[-2] * stretch
    ability = mean + sd * z

    # Centre on the middle of the grid, so that nothing large cancels when the mean is far from 0.
    d = nu[steps] + a[owner] * mean
    eta = np.zeros((len(items), level.max() + 2, len(z))) - np.inf
    eta[:, 0], eta[owner, level + 1] = 0, d[:, None] + np.outer(a[owner], sd * z)
    log_norm = np.logaddexp.reduce(np.cumsum(eta, axis=1), axis=1).sum(axis=0)
    line = np.stack([sd * z, np.log(grid.prior) - log_norm])

    loglik, reached = 0.0, np.zeros(len(steps))
    y_z, yy = np.zeros(len(items)), np.zeros((len(items), len(items)))
    y_post, post_post = np.zeros((len(items), len(z))), np.zeros((len(z), len(z)))
    for start in range(0, len(weights), _AT_ONCE):
        codes = responses[start : start + _AT_ONCE]
        y = (codes if len(items) == codes.shape[1] else codes[:, items]).astype(float)
        weight = weights[start : start + _AT_ONCE]
        post = np.column_stack([y @ a, np.ones(len(y))]) @ line
        top = post.max(axis=1)
        post -= top[:, None]
        np.exp(np.maximum(post, -300, out=post), out=post)
        total, m1, m2 = (post @ np.vander(z, 3, increasing=True)).T
        m1, m2 = m1 / total, m2 / total
        loglik += weight @ (top + np.log(total))
        reached += weight @ (y if len(steps) == len(items) else y[:, owner] > level)
        y_z += (weight * m1) @ y
        root = np.sqrt(weight)
        post *= (root / total)[:, None]
        post_post += post.T @ post
        y *= root[:, None]
        post *= z - m1[:, None]
        y_post += y.T @ post
        y *= np.sqrt(np.maximum(m2 - m1**2, 0))[:, None]
        yy += y.T @ y
    at_node = post_post.sum(axis=1)

    above = tables.above[steps]
    expected = np.add.reduceat(above, np.flatnonzero(level == 0))
    step_score = reached - above @ at_node
    g0, g1 = np.bincount(owner, step_score), y_z - expected @ (at_node * z)
    score = np.concatenate(
        [step_score, mean * g0 + sd * g1, [a @ g0, stretch * (a @ g1), sd / 2 * (a @ g1)]]
    )
    whole = a @ expected
    shared = np.vstack([above, expected * ability, whole, stretch * z * whole, sd / 2 * z * whole])
    own = np.vstack(
        [np.zeros((len(steps), len(a))), sd * np.eye(len(a)), 0 * a, stretch * a, sd / 2 * a]
    )
    cross = own @ y_post @ shared.T
    local = own @ yy @ own.T - cross - cross.T + shared @ (np.diag(at_node) - post_post) @ shared.T

    order = np.argsort(np.r_[owner, np.arange(len(items)), [len(items)] * 3], kind="stable")
    natural = np.r_[steps, first[-1] + items, len(nu) - 3 + np.arange(3)][order]
    local = np.ascontiguousarray(local[np.ix_(order, order)])
    pull = np.zeros((len(first), 2))
    pull[items] = np.column_stack([g0, g1])
    add_conditional_hessian(
        layout, nu, responses[0], z, at_node, 0, len(z), tables.above, tables.prob, pull,
        mode != OBSERVED, local,
    )  # fmt: skip
    scatter(layout, x, natural, 1.0, score[order], local, gradient, half)
    return float(loglik + reached @ d)
