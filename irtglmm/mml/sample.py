"""Persons under given parameters: their abilities, expected responses and simulated responses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from irtglmm.arrays import Floats, Ints, Mask
from irtglmm.errors import InputError
from irtglmm.mml.kernels import Grid
from irtglmm.mml.models import Item
from irtglmm.mml.regression import Regression
from irtglmm.mml.structure import Structure
from irtglmm.mml.units import Units, distinct
from irtglmm.tables.frames import columns
from irtglmm.tables.responses import Responses


def profiles(covariates: Floats) -> tuple[Floats, Ints]:
    """The distinct rows of persons x covariates, and which one each person has."""
    if covariates.shape[1] == 1:
        return covariates[:1].copy(), np.zeros(len(covariates), np.intp)
    keys: list[Any] = [np.ascontiguousarray(column) for column in covariates.T[1:]]
    profile, member = distinct(keys)
    return covariates[member], profile


@dataclass(frozen=True, eq=False)
class Sample:
    """Person i has the covariates ``x[profile[i]]``, if they are `known`."""

    structure: Structure
    theta: Floats
    grid: Grid
    responses: Responses
    x: Floats
    profile: Ints
    known: Mask
    ids: pd.Index

    @classmethod
    def of(
        cls,
        structure: Structure,
        theta: Floats,
        grid: Grid,
        regression: Regression,
        responses: Responses,
        data: pd.DataFrame,
        ids: pd.Index,
    ) -> "Sample":
        """Build the covariates from `data`."""
        known = data[columns(data, regression.variables)].notna().all(axis=1).to_numpy()
        if not known.any():
            raise InputError("No row has all the covariates of the model.")
        complete = regression.covariates(data if known.all() else data[known])
        covariates = np.tile(complete[:1], (len(data), 1))
        covariates[known] = complete
        return cls(structure, theta, grid, responses, *profiles(covariates), known, ids)

    @cached_property
    def coefficients(self) -> Floats:
        """The coefficients of the natural parameters."""
        return self.structure.chain @ self.theta

    @cached_property
    def units(self) -> Units:
        """The persons, grouped to share work."""
        n, layout = len(self.ids), self.structure.layout
        stratum = np.zeros(n, np.intp)
        return Units.of(layout, self.x, self.profile, self.responses.codes, np.ones(n), stratum)

    def _natural(self, n: int) -> Floats:
        """Natural parameter n for each person."""
        layout = self.structure.layout
        span = slice(layout.pointer[n], layout.pointer[n + 1])
        values = layout.base[n] + self.x[:, layout.column[span]] @ self.coefficients[span]
        return values[self.profile]

    def latent(self) -> tuple[Floats, Floats]:
        """Each person's latent mean and SD, before their responses are seen."""
        size = len(self.structure.layout.base)
        mean, sd, log_ratio = (self._natural(size - k) for k in (3, 2, 1))
        return np.where(self.known, mean, np.nan), sd * np.exp(log_ratio / 2)

    def item(self, j: int) -> Item:
        """Item j, with its parameters for each person."""
        layout = self.structure.layout
        d = np.column_stack([self._natural(k) for k in range(*layout.first[j : j + 2])])
        return Item(self.responses.items[j], d, self._natural(layout.first[-1] + j), layout.graded)

    def items_at(self, x: Floats | None = None) -> list[Item]:
        """The items for one row of covariates; by default, all covariates at 0."""
        layout = self.structure.layout
        x = np.eye(1, self.x.shape[1]) if x is None else x[None]
        nu, first = self.structure.natural(self.theta, x)[0], layout.first
        return [
            Item(name, nu[first[j] : first[j + 1]], nu[first[-1] + j], layout.graded)
            for j, name in enumerate(self.responses.items)
        ]

    def eap(self) -> tuple[Floats, Floats]:
        """The posterior mean and SD of each person's ability."""
        moments = self.units.moments(self.grid, self.coefficients)[self.units.of_case]
        mean, sd = self.latent()
        spread = np.abs(sd) * np.sqrt(np.maximum(moments[:, 2], 0))
        return mean + sd * moments[:, 1], np.where(self.known, spread, np.nan)

    def predict(self, random: bool, scale: str) -> pd.DataFrame:
        """Expected scores from 0 up, or the mean predictor of the steps, persons x items."""
        ability = self.eap()[0] if random else self.latent()[0]
        table = {}
        for j, name in enumerate(self.responses.items):
            item = self.item(j)
            link = scale == "link"
            table[name] = item.predictor(ability).mean(axis=1) if link else item.expected(ability)
        return pd.DataFrame(table, self.ids)

    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        """New abilities and responses, in the numbers that the data used."""
        mean, sd = self.latent()
        ability = mean + sd * rng.standard_normal(len(mean))
        table = {}
        for j, name in enumerate(self.responses.items):
            values = np.array(self.responses.numbers(j))[self.item(j).draw(ability, rng)]
            if (missing := self.responses.codes[j] < 0).any():
                values[missing] = np.nan
            elif (values == np.round(values)).all():
                values = values.astype(np.int64)
            table[name] = values
        return pd.DataFrame(table, self.ids)
