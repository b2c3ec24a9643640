"""A mixed model's data and parameters as arrays."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from irtglmm.arrays import Floats, Ints
from irtglmm.errors import InputError
from irtglmm.mixed import kernels
from irtglmm.mixed.families import Derivatives, Family


class Point(NamedTuple):
    """Fixed effects, the root of the random effects' covariance, and the log dispersion."""

    beta: Floats
    root: Floats
    s: float


@dataclass(frozen=True)
class Rows:
    """Rows sorted by case, for eta = offset + x beta + z root u with standard normal u.

    Column r of z belongs to grouping factor factor_of[r], and levels[i, f] is row i's level of
    factor f. Case c holds rows starts[c] to starts[c + 1]; crossed factors make one case of all.
    The free entries of the root are root[entries].
    """

    family: Family
    y: Floats
    trials: Floats
    offset: Floats
    x: sparse.csr_array
    z: Floats
    levels: Ints
    starts: Ints
    factor_of: Ints
    entries: tuple[Ints, Ints]

    @property
    def n_params(self) -> int:
        """The length of the parameter vector."""
        return self.x.shape[1] + len(self.entries[0]) + (self.family.dispersion is not None)

    def point(self, theta: Floats) -> Point:
        """Unpack a parameter vector."""
        p, q = self.x.shape[1], self.z.shape[1]
        root = np.zeros((q, q))
        root[self.entries] = theta[p : p + len(self.entries[0])]
        return Point(theta[:p], root, float(theta[-1]) if self.family.dispersion else 0.0)

    def take(self, rows: slice | Ints, starts: Ints) -> "Rows":
        """Keep some rows, grouped into cases by `starts`."""
        y, trials, offset, z = (part[rows] for part in (self.y, self.trials, self.offset, self.z))
        levels = self.levels[rows]
        x = _run_of(self.x, rows) if isinstance(rows, slice) else self.x[rows]
        return Rows(
            self.family, y, trials, offset, x, z, levels, starts, self.factor_of, self.entries
        )

    def between(self, first: int, stop: int) -> "Rows":
        """Keep a run of cases."""
        if stop - first == len(self.starts) - 1:
            return self
        starts = self.starts[first : stop + 1]
        return self.take(slice(starts[0], starts[-1]), starts - starts[0])

    @property
    def compressed(self) -> tuple[Ints, Ints, Floats]:
        """X as the kernels take it: row pointers, columns and values."""
        x = self.x
        return np.asarray(x.indptr, np.int32), np.asarray(x.indices, np.int32), x.data

    def density(self, eta: Floats, s: float, order: int) -> Derivatives:
        """Evaluate the family at one predictor a row, or at a matrix of rows by nodes."""
        if eta.ndim == 1:
            return self.family.density(self.y, self.trials, eta, s, order)
        return self.family.density(self.y[:, None], self.trials[:, None], eta, s, order)

    def gram(self, weights: Floats | None = None) -> Floats:
        """Return X' diag(weights) X."""
        out = np.zeros((self.x.shape[1],) * 2)
        weights = np.ones(len(self.y)) if weights is None else weights
        kernels.add_gram(out, *self.compressed, weights)
        return out

    def totals(self, values: Floats) -> Floats:
        """Sum over the rows of each case."""
        return np.add.reduceat(values, self.starts[:-1])

    def spread(self, values: Floats | Ints) -> Any:
        """Repeat each case's values for its rows."""
        return np.repeat(values, np.diff(self.starts), axis=0)


def _run_of(x: sparse.csr_array, rows: slice) -> sparse.csr_array:
    """Return x[rows], without SciPy's search of every row for a range of columns."""
    indptr = x.indptr[rows.start : rows.stop + 1]
    entries = slice(indptr[0], indptr[-1])
    parts = x.data[entries], x.indices[entries], indptr - indptr[0]
    return sparse.csr_array(parts, shape=(len(indptr) - 1, x.shape[1]))


class NoMode(InputError):
    """The random effects have no proper mode at these parameters."""

    def __str__(self) -> str:
        return "The random effects have no mode at these estimates. See the fit's notes."


def runs(costs: Floats, most: float) -> list[tuple[int, int]]:
    """Cut consecutive cases into runs that cost about `most` each."""
    before = np.cumsum(costs) - costs
    cuts = np.flatnonzero(np.diff(before // most)) + 1
    edges = [0, *cuts.tolist(), len(costs)]
    return list(zip(edges[:-1], edges[1:], strict=True))
