"""Keep a group's information from being nearly singular by chance, as a score test divides by it.

With free slopes the observed information is a difference of two terms. In a small group, in a short
test or under large DIF it can even be indefinite, so stand-ins drawn from the fit lend theirs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from irtglmm.arrays import Floats, Ints
from irtglmm.invariance.grouping import Grouping
from irtglmm.mml.stand_ins import StandIns

_SD_FLOOR = 0.15
_OUTER_FLOOR = 0.6
_STEADY, _ALONE = 500, 2000  # responses to an item in a group: with its persons, and without
_MOST_STAND_INS = 20_000
_MISFIT = 0.02  # squared standardised scores per person; the information is then a third off
_WEAK = 2.0  # at `_STEADY`: the least eigenvalue, against the items' own blocks, times their number
_RIDGE = 1e-8


class ByStratum(NamedTuple):
    """Each stratum's score and information; and if that is weak, an outer product of scores."""

    score: Floats
    information: Floats
    outer: Floats | None = None

    def steady(self, total: Callable[[Floats], Floats], counts: Floats, item: Ints) -> Floats:
        """The information of the groups to which `total` sums the strata, with its floors."""
        information = total(self.information)
        if self.outer is not None:
            outer = total(self.outer)
            root = np.linalg.cholesky(_within_items(outer, item))
            gap = np.linalg.solve(root, _OUTER_FLOOR * outer - information)
            values, vectors = np.linalg.eigh(np.linalg.solve(root, gap.swapaxes(-1, -2)))
            lacking = root @ vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
            information = information + lacking @ lacking.swapaxes(-1, -2)
        return _with_sd_floor(information, total(counts))


@dataclass(frozen=True, eq=False)
class Steadier:
    """Decides on stand-ins. `answered` is items x strata; `item` owns each row of the basis."""

    grouping: Grouping
    answered: Floats
    item: Ints

    def __call__(self, own: ByStratum, draw: Callable[[Ints], StandIns]) -> ByStratum:
        """Top small groups up with stand-ins; where that is not enough, use stand-ins alone."""
        counts, size = self.grouping.counts, self.answered.mean(axis=0)
        if self.grouping.ordered:
            nearer_end = np.minimum(np.cumsum(size), np.cumsum(size[::-1])[::-1])
            size = np.maximum(nearer_end, self.grouping.compare(size).min())
        extra = _capped(counts * np.maximum(_STEADY / size - 1, 0), _MOST_STAND_INS)
        information = own.information.copy()
        if extra.any():
            information[extra > 0] += draw(extra).information()
            information /= (1 + extra / counts)[:, None, None]
        if not (self._weak(information) or self._misfits(own.score, information)):
            return ByStratum(own.score, information)
        sizes = _capped(counts * _ALONE / size, max(_MOST_STAND_INS, counts.sum()))
        drawn, share = draw(sizes), (counts / sizes)[:, None, None]
        information = drawn.information() * share
        outer = drawn.outer() * share if self._weak(information) else None
        return ByStratum(own.score, information, outer)

    def _groups(self, by_stratum: Floats) -> Floats:
        """Total to the groups of one comparison after another."""
        return self.grouping.compare(by_stratum).reshape(-1, *by_stratum.shape[1:])

    def _weak(self, information: Floats) -> bool:
        """Whether, for its size, some group's information about the items is nearly singular."""
        size = np.maximum(self._groups(self.answered.mean(axis=0)), _STEADY)
        least = _WEAK / len(self.answered) * np.sqrt(_STEADY / size)[:, None, None]
        whole = self._groups(information[:, :-2, :-2])
        margin = whole - least * _within_items(whole, self.item[:-2])
        try:
            np.linalg.cholesky(margin + _RIDGE * np.eye(whole.shape[-1]))
        except np.linalg.LinAlgError:
            return True
        return False

    def _misfits(self, score: Floats, information: Floats) -> bool:
        """Whether some group's item scores are large for its size, and far beyond chance."""
        variance = _within_items(self._groups(information[:, :-2, :-2]), self.item[:-2])
        score, df = self._groups(score[:, :-2]), variance.shape[-1]
        squares = (score * np.linalg.solve(variance, score[..., None])[..., 0]).sum(axis=-1)
        beyond_chance = squares - df - 4 * np.sqrt(2 * df)
        return bool((beyond_chance > _MISFIT * self._groups(self.grouping.counts)).any())


def _capped(wanted: Floats, most: float) -> Ints:
    return np.ceil(wanted * min(most / (wanted.sum() or 1), 1) * (1 - 1e-9)).astype(np.intp)


def _within_items(matrix: Floats, item: Ints) -> Floats:
    """The items' own blocks: a yardstick that the choice of a reference group does not change."""
    return matrix * (item[:, None] == item) + _RIDGE * np.eye(len(item)) * (1 + np.abs(matrix))


def _with_sd_floor(information: Floats, counts: Floats) -> Floats:
    """Put a floor under each group's information about its latent SD, which every model needs."""
    mean, both, sd = information[..., -2, -2], information[..., -1, -2], information[..., -1, -1]
    beyond_mean = sd - both**2 / np.maximum(np.abs(mean), 1e-300)
    typical = np.abs(beyond_mean).sum(axis=1) / counts.sum(axis=1)
    information = information.copy()
    information[..., -1, -1] += np.maximum(_SD_FLOOR * typical[:, None] * counts - beyond_mean, 0)
    return information
