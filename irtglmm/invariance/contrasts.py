"""Score tests between groups, from each group's score and information.

Near the estimates each group's log-likelihood is a quadratic. A parameter is either shared by the
groups or each group's own, and a score statistic is twice what the maximum gains when shared
parameters become the groups' own. The first axis of every array runs over comparisons, such as the
cuts of an ordered covariate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from irtglmm.arrays import Floats, Ints, Mask

# Parameters are scaled to a total information of 1. The ridge only makes singular systems
# solvable: those of unseen items, and of the arbitrary origin and unit of ability.
_RIDGE = 1e-11
_NO_INFORMATION = 1e-8
_RANK = 1e-5
_CELLS_AT_ONCE = 4_000_000


class Efficient(NamedTuple):
    """Scores for differences from the first group, with everything else projected out.

    `score` is comparisons x sets x (groups - 1) x parameters; `information` repeats the last two
    axes; `unprojected` is the diagonal of the information before the projection.
    """

    score: Floats
    information: Floats
    unprojected: Floats
    scale: Floats

    def _spectrum(self, n: int) -> tuple[Floats, Floats, Floats, Floats]:
        """For the first n parameters: inverse eigenvalues or 0, vectors, scores, and units."""
        shape = (*self.score.shape[:2], -1)
        diagonal = self.unprojected[..., :n].reshape(shape)
        unit = (diagonal > _NO_INFORMATION) / np.sqrt(np.maximum(diagonal, _NO_INFORMATION))
        information = self.information[..., :n, :, :n].reshape(*shape, unit.shape[-1])
        information = information * unit[..., None] * unit[..., None, :]
        if unit.shape[-1] == 1:
            values, vectors = information[..., 0], np.ones_like(information)
        else:
            values, vectors = np.linalg.eigh(information)
        score = np.einsum("...ij,...i->...j", vectors, self.score[..., :n].reshape(shape) * unit)
        return (values > _RANK) / np.maximum(values, _RANK), vectors, score, unit

    def test(self, n: int) -> tuple[Floats, Ints]:
        """The statistic and rank for each set's first n parameters, comparisons x sets."""
        inverse, _, score, _ = self._spectrum(n)
        return (inverse * score**2).sum(axis=-1), (inverse > 0).sum(axis=-1)

    def one_step(self) -> tuple[Floats, Floats]:
        """One Newton step for each group's difference in the first parameter, and its SE."""
        inverse, vectors, score, unit = self._spectrum(1)
        unit = unit / self.scale[:, None, 0]
        identified = np.einsum("...ij,...j->...i", vectors**2, inverse > 0) > 1 - 1e-6
        step = np.einsum("...ij,...j->...i", vectors, inverse * score) * unit
        se = np.sqrt(np.einsum("...ij,...j->...i", vectors**2, inverse)) * unit
        return np.where(identified, step, np.nan), np.where(identified, se, np.nan)


@dataclass(frozen=True, eq=False)
class Quadratics:
    """`score` is comparisons x groups x parameters; `information` has one more axis."""

    score: Floats
    information: Floats
    scale: Floats

    @classmethod
    def of(cls, score: Floats, information: Floats) -> "Quadratics":
        """Scale the parameters."""
        scale = np.sqrt(np.abs(np.einsum("gii->gi", information[0])).sum(axis=0))
        scale[scale == 0] = 1
        return cls(score / scale, information / np.outer(scale, scale), scale)

    def _sweep(self, own: Mask) -> tuple[Floats, Floats, Floats]:
        """Maximise over each group's own parameters: the gain, and the quadratics of the rest."""
        mine, rest = np.flatnonzero(own), np.flatnonzero(~own)
        rows = self.information[:, :, mine]
        right = np.concatenate([rows[..., rest], self.score[:, :, mine, None]], axis=-1)
        explained = right.swapaxes(-1, -2) @ _solve(rows[..., mine], right)
        information = self.information[:, :, rest][..., rest] - explained[..., :-1, :-1]
        score = self.score[..., rest] - explained[..., :-1, -1]
        return explained[..., -1, -1].sum(axis=1), score, information

    def _gain(self, own: Mask) -> tuple[Floats, int]:
        """Twice the rise to each comparison's maximum, and the rank of the middle one."""
        gain, score, information = self._sweep(own)
        total, shared = score.sum(axis=1), information.sum(axis=1)
        gain += (total * _solve(shared, total[..., None])[..., 0]).sum(axis=-1)
        middle = self.information[len(gain) // 2]
        diagonal = np.abs(np.einsum("gii->gi", middle))
        rank = _rank(middle[:, own][..., own], diagonal[:, own])
        return gain, rank + _rank(shared[len(gain) // 2], diagonal[:, ~own].sum(axis=0))

    def test(self, without: Mask, with_dif: Mask) -> tuple[Floats, int]:
        """The statistic of each comparison for giving the groups more parameters; its df."""
        (more, larger), (less, smaller) = self._gain(with_dif), self._gain(without)
        return np.maximum(more - less, 0), larger - smaller

    def efficient(self, own: Mask, sets: Ints) -> list[Efficient]:
        """Efficient scores for making each row of `sets` the groups' own too, in batches."""
        _, score, information = self._sweep(own)
        n_comparisons, n_focal, size = len(score), score.shape[1] - 1, score.shape[2]
        shared, total = information.sum(axis=1), score.sum(axis=1)
        width = n_focal * sets.shape[1]
        step = max(1, _CELLS_AT_ONCE // (n_comparisons * width * max(width, size)))
        batches = []
        for start in range(0, len(sets), step):
            batch = sets[start : start + step]
            index = (np.cumsum(~own) - 1)[batch]
            rows = information[:, 1:, index].swapaxes(1, 2)
            flat = rows.reshape(n_comparisons, -1, size)
            slopes = _solve(shared, flat.swapaxes(1, 2)).swapaxes(1, 2).reshape(rows.shape)
            u = score[:, 1:, index].swapaxes(1, 2) - np.einsum("tsgrp,tp->tsgr", slopes, total)
            wide = (n_comparisons, len(batch), width, size)
            j = -(slopes.reshape(wide) @ rows.reshape(wide).swapaxes(2, 3))
            j = j.reshape(*u.shape, *u.shape[2:])
            within = np.take_along_axis(rows, index[None, :, None, None, :], axis=-1)
            for g in range(n_focal):
                j[:, :, g, :, g, :] += within[:, :, g]
            diagonal = np.einsum("tgii->tgi", self.information)[:, 1:, batch].swapaxes(1, 2)
            batches.append(Efficient(u, j, diagonal, self.scale[batch]))
        return batches


def _solve(matrix: Floats, right: Floats) -> Floats:
    return np.linalg.solve(matrix + _RIDGE * np.eye(matrix.shape[-1]), right)


def _rank(matrix: Floats, diagonal: Floats) -> int:
    """The rank of a matrix, or the total rank of a stack of them."""
    unit = (diagonal > _NO_INFORMATION) / np.sqrt(np.maximum(diagonal, _NO_INFORMATION))
    scaled = matrix * unit[..., None] * unit[..., None, :]
    each = scaled if scaled.ndim == 3 else scaled[None]
    # LAPACK's pivoted Cholesky takes its first pivot whatever the tolerance.
    return sum(int(dpstrf(m, _RANK)[2]) for m in each if m.diagonal().max(initial=0) > _RANK)
