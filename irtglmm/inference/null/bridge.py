"""Tail probabilities of functionals of a k-dimensional Brownian bridge B, read at cuts t.

Each `*_sf` takes a statistic or an array of them, and returns a float or an array to match.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, kolmogorov

from irtglmm.errors import InputError, check_count, check_fraction
from irtglmm.inference.null.crossing import crossing
from irtglmm.inference.null.quadratic import weighted_chi2_sf

_CONTINUOUS = 1 / 500  # with no wider gap between cuts, DM and CvM take their classical limits
_CVM_TERMS = 200


def max_bridge_sf(x: ArrayLike, t: ArrayLike, k: int) -> Any:
    """Return P(max_i |B(t_i)|^2 / (t_i (1 - t_i)) > x): the law of maxLM and maxLMo."""
    cuts = _checked(t, k)
    return _tail(x, lambda values: crossing(np.sqrt(values), cuts, k))


def max_bridge_critical(alpha: float, t: ArrayLike, k: int) -> float:
    """Return the x at which `max_bridge_sf` equals alpha."""
    check_fraction("alpha", alpha)
    cuts = _checked(t, k)
    return critical_value(lambda x: max_bridge_sf(x, cuts, k), alpha, float(chdtri(k, alpha)))


def wdm_sf(x: ArrayLike, t: ArrayLike, k: int) -> Any:
    """Return P(max_ij |B_j(t_i)| / sqrt(t_i (1 - t_i)) > x): the law of WDMo."""
    cuts = _checked(t, k)
    return _tail(x, lambda values: _any_of(crossing(values, cuts, 1), k))


def dm_sf(x: ArrayLike, t: ArrayLike, k: int) -> Any:
    """Return P(max_ij |B_j(t_i)| > x): the law of DM, which is Kolmogorov's for dense cuts."""
    cuts = _checked(t, k)
    if _gaps(cuts).max() <= _CONTINUOUS:
        return _tail(x, lambda values: _any_of(kolmogorov(values), k))
    shape = 1 / np.sqrt(cuts * (1 - cuts))
    return _tail(x, lambda values: _any_of(crossing(values, cuts, 1, shape), k))


def cvm_weights(t: np.ndarray) -> np.ndarray:
    """Weigh each cut by half the cases of the two levels beside it: 1 / n without ties."""
    gaps = _gaps(t)
    return (gaps[1:] + gaps[:-1]) / 2


def cvm_sf(x: ArrayLike, t: ArrayLike, k: int) -> Any:
    """Return P(sum_i w_i |B(t_i)|^2 > x), with w = `cvm_weights(t)`: the law of CvM.

    It is a weighted chi-square, whose weights tend to 1 / (pi j)^2 for dense cuts. Those beyond
    the 200th enter by their mean.
    """
    cuts = _checked(t, k)
    mass = cvm_weights(cuts)
    trace = mass @ (cuts * (1 - cuts))
    if _gaps(cuts).max() <= _CONTINUOUS:
        weights = (np.pi * np.arange(1, _CVM_TERMS + 1)) ** -2.0
    else:
        if len(cuts) > _CVM_TERMS:
            bins = np.unique((cuts * _CVM_TERMS).astype(int), return_inverse=True)[1]
            moment, mass = np.bincount(bins, mass * cuts), np.bincount(bins, mass)
            cuts = moment / mass
        covariance = np.minimum.outer(cuts, cuts) - np.outer(cuts, cuts)
        weights = np.linalg.eigvalsh(covariance * np.sqrt(np.outer(mass, mass))).clip(0)
    rest = k * (trace - weights.sum())
    return _tail(x, lambda values: weighted_chi2_sf(values - rest, weights, k))


def critical_value(sf: Callable[[float], float], alpha: float, start: float = 1.0) -> float:
    """Solve sf(x) = alpha for a positive statistic, by the Illinois method on log sf."""

    def excess(x: float) -> float:
        return float(np.log(max(sf(x), 1e-320) / alpha))

    a, fa = start, excess(start)
    factor = 1.5 if fa > 0 else 1 / 1.5
    b, fb = a * factor, excess(a * factor)
    while fa * fb > 0:
        a, fa, b = b, fb, b * factor
        fb = excess(b)
    for _ in range(100):
        if abs(fb) < 1e-10 or abs(b - a) < 1e-12 * b:
            break
        x = b - fb * (b - a) / (fb - fa)
        fx = excess(x)
        a, fa = (b, fb) if fx * fb < 0 else (a, fa / 2)
        b, fb = x, fx
    return b


def _checked(t: ArrayLike, k: int) -> np.ndarray:
    check_count("The number of parameters", k, 1)
    cuts = np.atleast_1d(np.asarray(t, dtype=float))
    inside = cuts.ndim == 1 and cuts.size > 0 and cuts[0] > 0 and cuts[-1] < 1
    if not inside or not (np.diff(cuts) >= 0).all():
        raise InputError("The cuts must be one or more increasing shares between 0 and 1.")
    return cuts


def _gaps(t: np.ndarray) -> np.ndarray:
    return np.diff(t, prepend=0.0, append=1.0)


def _any_of(p: np.ndarray, k: int) -> np.ndarray:
    """Return 1 - (1 - p)^k without losing a small p."""
    with np.errstate(divide="ignore"):
        return -np.expm1(k * np.log1p(-p))


def _tail(x: ArrayLike, sf: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Apply sf to the positive, finite statistics; NaN stays NaN."""
    values = np.asarray(x, dtype=float)
    p = np.where(np.isnan(values), np.nan, values <= 0)
    regular = (values > 0) & np.isfinite(values)
    if regular.any():
        p[regular] = sf(values[regular])
    return p if p.ndim else float(p)
