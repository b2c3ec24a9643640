"""Warn of what is wrong with a fitted item model: reversed items, or too coarse a grid."""

import numpy as np

from irtglmm.engine.solution import Solution
from irtglmm.errors import AccuracyWarning, listing, warn
from irtglmm.mml.kernels import Grid
from irtglmm.mml.likelihood import MOST_NODES, ItemLikelihood

_REVERSED_Z = -2.5
_ENOUGH_UNITS = 2000


def check_fit(likelihood: ItemLikelihood, solution: Solution) -> tuple[str, ...]:
    """Give the warnings, and return them."""
    notes = []
    correlation, n = likelihood.rest_correlations
    reversed_ = correlation * np.sqrt(n) < _REVERSED_Z
    if likelihood.model.slopes:
        slopes = np.array([item.a for item in likelihood.fitted(solution.theta).items_at()])
        reversed_ = slopes < 0 if solution.converged else reversed_ & (slopes < 0)
    if reversed_.any():
        names = listing((likelihood.responses.items[j] for j in np.flatnonzero(reversed_)), 30)
        sign = "slope" if likelihood.model.slopes else "correlation with the rest of the test"
        message = f"The {sign} is negative for {names}, which may be reversed. Check the key."
        notes.append(warn(message))
    if solution.converged and (error := _grid_error(likelihood, solution)) > 1e-3:
        finer = min(MOST_NODES, 3 * likelihood.n_quad - 2)
        message = (
            f"{likelihood.n_quad} quadrature nodes are too coarse for a test this long or "
            f"abilities this spread: a person's log-likelihood is off by {error:.1g} on average. "
            f"Refit with n_quad={finer}."
        )
        notes.append(warn(message, AccuracyWarning))
    return tuple(notes)


def _grid_error(likelihood: ItemLikelihood, solution: Solution) -> float:
    """The mean absolute change in a person's log-likelihood when the spacing is halved."""
    units = likelihood.units.thinned(_ENOUGH_UNITS)
    coefficients = likelihood.structure.chain @ solution.theta
    coarse = units.moments(likelihood.grid, coefficients)[:, 0]
    fine = units.moments(Grid.of(2 * likelihood.n_quad - 1), coefficients)[:, 0]
    return float(np.average(np.abs(fine - coarse), weights=units.weights))
