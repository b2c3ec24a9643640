"""Persons drawn from a fitted model, over whom its information can be averaged.

With free slopes the expected information has no closed form, and that of a hundred real persons
is noisy enough to be nearly singular by chance, which inflates a score test.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from irtglmm.arrays import Floats, Ints
from irtglmm.mml.kernels import EXPECTED, Grid
from irtglmm.mml.models import Item
from irtglmm.mml.units import Units, distinct


@dataclass(frozen=True, eq=False)
class StandIns:
    """Drawn persons, the `coefficients` of their strata, and a `basis` of those to report in."""

    units: Units
    grid: Grid
    coefficients: Floats
    basis: Floats

    def information(self) -> Floats:
        """Each stratum's negative Hessian, without the terms whose expectation is 0."""
        hessian = self.units.totals(self.grid, self.coefficients, EXPECTED)[2]
        return -(self.basis @ hessian @ self.basis.T)

    def outer(self) -> Floats:
        """Each stratum's outer product of scores: noisier, but never indefinite."""
        products = []
        for k in range(len(self.coefficients)):
            part = self.units.take(np.flatnonzero(self.units.stratum == k))
            scores = part.scores(self.grid, self.coefficients) @ self.basis.T
            products.append((scores.T * part.weights) @ scores)
        return np.array(products)


def draw(units: Units, coefficients: Floats, sizes: Ints) -> Units:
    """Draw ``sizes[k]`` persons with the covariates and missing responses of stratum k.

    The strata of the result are those with a size above 0, numbered from 0. The draws are fixed,
    and are dealt out by the data, so that no order of persons, items or strata can change them.
    """
    layout, first, seen = units.layout, units.layout.first, units.responses >= 0
    items = np.argsort(coefficients[:, layout.pointer[first[-1] : -4]].sum(axis=0))
    counts = np.bincount(units.stratum, units.weights)
    points = np.bincount(units.stratum, units.weights * units.responses.sum(axis=1))
    strata = np.lexsort((coefficients[:, layout.pointer[-4]], points, counts))
    stratum = np.repeat(strata, sizes[strata])
    place = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes[strata] if size])
    order = np.lexsort((*seen.T[items], *units.x[units.profile].T, units.stratum))
    wanted = np.cumsum(counts)[stratum] - place * counts[stratum]
    like = order[np.searchsorted(np.cumsum(units.weights[order]), wanted)]

    profile = units.profile[like]
    cell, member = distinct([stratum.astype(np.int64), profile.astype(np.int64)])
    parts = units.x[profile[member]][:, layout.column] * coefficients[stratum[member]]
    nu = layout.base + np.add.reduceat(parts, layout.pointer[:-1], axis=1)
    rng = np.random.default_rng(0)
    mean, sd, log_ratio = nu[cell, -3:].T
    ability = mean + np.abs(sd) * np.exp(log_ratio / 2) * ndtri(rng.random(len(like)))
    codes = np.empty((len(items), len(like)), units.responses.dtype)
    for j in items:
        item = Item(j, nu[cell, first[j] : first[j + 1]], nu[cell, first[-1] + j], layout.graded)
        codes[j] = np.where(seen[like, j], item.draw(ability, rng), -1)
    number = (np.cumsum(sizes > 0) - 1)[stratum]
    return Units.of(layout, units.x, profile, codes, np.ones(len(like)), number)
