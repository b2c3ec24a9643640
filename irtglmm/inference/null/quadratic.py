"""The tail of a weighted sum of chi-squares, with weights of either sign."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtr, chdtrc

from irtglmm.errors import InputError

_STEP = 0.15


def weighted_chi2_sf(x: ArrayLike, weights: ArrayLike, df: float = 1) -> Any:
    """Return P(sum_j weights_j X_j > x) for independent chi-squares X_j on df degrees of freedom.

    The inversion integral of the moment generating function is taken along its path of steepest
    descent, where the integrand is positive. So nothing cancels, and the relative error is about
    1e-9 at any distance into the tail.
    """
    values, weights = np.asarray(x, dtype=float), np.ravel(np.asarray(weights, dtype=float))
    if not np.isfinite(weights).all():
        raise InputError("The weights of a weighted chi-square must be finite.")
    scale = float(np.abs(weights).max(initial=0)) or 1.0
    weights = weights[np.abs(weights) > 1e-15 * scale] / scale
    p = np.array([_sf(value / scale, weights, df) for value in values.ravel().tolist()])
    return p.reshape(values.shape) if values.ndim else float(p[0])


def _sf(x: float, weights: np.ndarray, df: float) -> float:
    if np.isnan(x):
        return x
    if x >= (1e100 if (weights > 0).any() else 0):
        return 0.0
    if x <= (-1e100 if (weights < 0).any() else 0):
        return 1.0
    if np.ptp(weights) == 0:
        return float((chdtrc if weights[0] > 0 else chdtr)(df * len(weights), abs(x)))
    # The integrand is exp(phi), phi(s) = -x s - sum_j power_j log(1 - s / pole_j) - log(s).
    # Measured from the saddle, the last term is one more of the sum, with a pole at 0.
    poles = np.append(0.5 / weights, 0.0)
    power = np.append(np.full(len(weights), df / 2), 1.0)
    saddle = _saddle(x, poles, power)
    chernoff = np.exp(-x * saddle - df / 2 * np.log1p(-2 * weights * saddle).sum())
    if chernoff == 0:
        return 0.0
    return min(float(chernoff * (_descend(x, poles - saddle, power) / saddle)), 1.0)


def _saddle(x: float, poles: np.ndarray, power: np.ndarray) -> float:
    """Find where phi' = sum(power / (poles - s)) - x, which rises with s, is 0 right of 0."""
    low = 0.0
    high = float(poles[poles > 0].min()) if (poles > 0).any() else float(2 * power.sum() / -x)
    s = high / 2
    for _ in range(400):
        inverse = 1 / (poles - s)
        slope, curvature = power @ inverse - x, power @ inverse**2
        if slope**2 < 1e-24 * curvature or high - low < 1e-14 * high:
            break
        low, high = (low, s) if slope > 0 else (s, high)
        s -= slope / curvature
        if not low < s < high:
            s = (low + high) / 2
    return float(s)


def _descend(x: float, poles: np.ndarray, power: np.ndarray) -> float:
    """Follow phi(z) = -u^2 / 2 up from a saddle at 0, and sum exp(phi) Im(dz/du) du / pi."""
    inverse = 1 / poles
    velocity = 1j / np.sqrt(power @ inverse**2)
    z, total = 0j, velocity.imag / 2
    for u in _STEP * np.arange(1, 120):
        move = velocity * _STEP
        for _ in range(50):
            while (z + move).imag <= 0:
                move /= 2
            z += move
            rest = 1 - z * inverse
            miss = u * u / 2 - x * z - power @ np.log(rest)
            slope = power @ (inverse / rest) - x
            move = -miss / slope
            if abs(miss) < 1e-11 * (1 + abs(x * z)):
                break
        velocity = -u / slope
        term = np.exp(-u * u / 2) * velocity
        total += term.imag
        if abs(term) < 1e-13 * total:
            break
    return float(total * _STEP / np.pi)
