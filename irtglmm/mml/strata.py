"""An item model whose natural parameters may be shifted in each stratum of the persons."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from irtglmm.arrays import Floats, Ints, Mask
from irtglmm.engine.likelihood import Derivatives
from irtglmm.engine.parameters import Parameters
from irtglmm.mml.kernels import EXPECTED, OBSERVED
from irtglmm.mml.likelihood import ItemLikelihood
from irtglmm.mml.stand_ins import StandIns, draw
from irtglmm.mml.units import Units


@dataclass(frozen=True, eq=False)
class Stratified:
    """The likelihood's own parameters, followed by shifts.

    Shift e adds its value times ``patterns[e, k] * directions[e]`` to the natural parameters of
    stratum k. This is an `Objective` for the optimiser.
    """

    likelihood: ItemLikelihood
    units: Units
    directions: Floats
    patterns: Floats
    _last: dict[Any, tuple[float, Floats, Floats]] = field(default_factory=dict)

    @classmethod
    def of(cls, likelihood: ItemLikelihood, stratum: Ints) -> "Stratified":
        """The model with no shift yet. Every stratum from 0 to the last must have a case."""
        size, n_strata = len(likelihood.structure.layout.base), stratum.max() + 1
        return cls(
            likelihood, likelihood.units_by(stratum), np.empty((0, size)), np.empty((0, n_strata))
        )

    def shifted(self, directions: Floats, patterns: Floats) -> "Stratified":
        """Add a shift for each direction and, within that, each pattern."""
        return replace(
            self,
            directions=np.vstack([self.directions, np.repeat(directions, len(patterns), axis=0)]),
            patterns=np.vstack([self.patterns, np.tile(patterns, (len(directions), 1))]),
        )

    @property
    def n_own(self) -> int:
        """The number of the likelihood's own parameters."""
        return len(self.likelihood.parameters)

    def __len__(self) -> int:
        return self.n_own + len(self.patterns)

    def padded(self, theta: Floats) -> Floats:
        """The first parameters, with 0 for the shifts that follow them."""
        return np.concatenate([theta, np.zeros(len(self) - len(theta))])

    @cached_property
    def parameters(self) -> Parameters:
        """Names and reach; an SD has no sign here, and so no boundary."""
        own, extra = self.likelihood.parameters, len(self.patterns)
        return Parameters((*own.names, *["shift"] * extra), np.append(own.reach, np.ones(extra)))

    def out_of_range(self, theta: Floats) -> Mask:
        """See `Likelihood`."""
        own = self.likelihood.out_of_range(theta[: self.n_own])
        return np.append(own, np.zeros(len(self.patterns), bool))

    @cached_property
    def _moves(self) -> Floats:
        """Shifts x coefficients."""
        return self._in_coefficients(self.directions)

    def _in_coefficients(self, directions: Floats) -> Floats:
        structure = self.likelihood.structure
        moves = np.zeros((len(directions), structure.chain.shape[0]))
        moves[:, structure.constant] = directions[:, structure.moving]
        return moves

    def _coefficients(self, theta: Floats) -> Floats:
        shifts = (self.patterns.T * theta[self.n_own :]) @ self._moves
        return theta[: self.n_own] @ self.likelihood.structure.back + shifts

    def natural(self, theta: Floats) -> Floats:
        """Strata x natural parameters, where the model's own covariates are 0."""
        structure = self.likelihood.structure
        return structure.from_constants(self._coefficients(theta)[:, structure.constant])

    def with_impact_guessed(self, own: Floats) -> Floats:
        """Pad the estimates of a model whose shifts are the same patterns of the mean and the SD.

        Where the parameters are just steps and the SD, regressions of the posterior moments on
        the patterns come close to the maximum, and save half of Newton's steps.
        """
        likelihood, units, theta = self.likelihood, self.units, self.padded(own)
        if likelihood.model.slopes or likelihood.model.common_scale or likelihood.regression.terms:
            return theta
        _, mean, variance = units.moments(likelihood.grid, self._coefficients(theta)).T
        x = np.vstack([np.ones(self.patterns.shape[1]), self.patterns[: len(self.patterns) // 2]])
        reliability = np.clip(1 - variance, 0.05, 1)

        def regressed(values: Floats, slope: Floats) -> Floats:
            totals, weights = (
                np.bincount(units.stratum, units.weights * a) for a in (values, slope)
            )
            return np.linalg.solve(x * weights @ x.T, x @ totals)

        shift = regressed(mean, reliability)
        residual = mean - reliability * (shift @ x)[units.stratum]
        ratio = 1 + regressed(residual**2 - reliability, reliability**2) @ x
        growth = np.sqrt(np.clip(ratio, 0.25, 4)) - 1
        stretch = regressed(growth[units.stratum] * reliability**2, reliability**2)
        of_own = np.append(np.full(len(own) - 1, shift[0]), stretch[0])
        return theta + own[-1] * np.concatenate([of_own, shift[1:], stretch[1:]])

    def loglik(self, theta: Floats) -> float:
        """See `Likelihood`."""
        return self.units.loglik(self.likelihood.grid, self._coefficients(theta))

    def _totals(self, theta: Floats, mode: int) -> tuple[float, Floats, Floats]:
        coefficients = self._coefficients(theta)
        key = mode, coefficients.tobytes()
        if (totals := self._last.get(key)) is None:
            self._last.clear()
            totals = self._last[key] = self.units.totals(self.likelihood.grid, coefficients, mode)
        return totals

    def derivatives(self, theta: Floats) -> Derivatives:
        """See `Likelihood`."""
        loglik, gradient, hessian = self._totals(theta, OBSERVED)
        back, moves, own = self.likelihood.structure.back, self._moves, self.n_own
        moved = (moves @ hessian) * self.patterns.T[:, :, None]
        result = np.empty((len(self), len(self)))
        result[:own, :own] = back @ (back @ hessian.sum(axis=0)).T
        result[:own, own:] = back @ moved.sum(axis=0).T
        result[own:, :own] = result[:own, own:].T
        result[own:, own:] = np.einsum("kab,bk->ab", moved @ moves.T, self.patterns)
        of_shifts = ((self.patterns @ gradient) * moves).sum(axis=1)
        return Derivatives(loglik, np.concatenate([back @ gradient.sum(0), of_shifts]), result)

    def by_stratum(self, theta: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """Each stratum's score and information along natural `directions`.

        The information leaves out terms whose expectation is 0, so that it is exactly singular
        along a mere change in the origin or unit of ability.
        """
        _, gradient, hessian = self._totals(
            theta, EXPECTED if self.units.layout.slopes else OBSERVED
        )
        basis = self._in_coefficients(directions)
        return gradient @ basis.T, -(basis @ hessian @ basis.T)

    def stand_ins(self, theta: Floats, directions: Floats, sizes: Ints) -> StandIns:
        """Draw persons for each stratum whose size is above 0."""
        coefficients = self._coefficients(theta)
        drawn, basis = draw(self.units, coefficients, sizes), self._in_coefficients(directions)
        return StandIns(drawn, self.likelihood.grid, coefficients[sizes > 0], basis)
