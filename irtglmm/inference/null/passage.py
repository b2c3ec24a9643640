"""First passage of the length of a k-dimensional Ornstein-Uhlenbeck process.

At the time log(t / (1 - t)) / 2 the standardised bridge B(t) / sqrt(t (1 - t)) is a stationary
process Z whose correlation over a step d is exp(-d). The eigenfunctions of |Z|^2 / 2 are the
Laguerre polynomials, and a step damps the n-th by exp(-2 n d).
"""

from functools import lru_cache

import numpy as np
from scipy.linalg.blas import dtbsv
from scipy.special import chdtrc, gammaln

_TALBOT_NODES = 24


def discrete_passage(bounds: np.ndarray, steps: np.ndarray, k: int, most: int) -> np.ndarray:
    """Return P(|Z| > its bound at some reading), for each row of bounds.

    The chance of having crossed, given the present state, is carried from reading to reading as
    a Laguerre series. Cutting the series at N terms costs a relative error below exp(-2 N d).

    Parameters
    ----------
    bounds : (statistics, readings) array, or one column for a bound that does not move.
    steps : the times between readings.
    k : the dimension.
    most : the largest number of terms.
    """
    terms = [1, *series_lengths(steps, most).tolist(), 1]
    fixed = _tail_generators(bounds[:, 0], k, max(terms)) if bounds.shape[1] == 1 else None
    crossed = np.zeros((len(bounds), 1))
    for i, step in enumerate([*steps.tolist(), 0.0]):
        before, after = terms[i], terms[i + 1]
        pair, diagonal = fixed or _tail_generators(bounds[:, i], k, max(before, after))
        inside = -crossed
        inside[:, 0] += 1
        size = _fft_size(before + after)
        spectrum = np.fft.rfft(pair[:, :, :before] * inside, size)
        spectrum *= _hilbert_spectrum(size, after)
        sums = np.fft.irfft(spectrum, size)[:, :, :after]
        update = pair[1, :, :after] * sums[0] - pair[0, :, :after] * sums[1]
        both = min(before, after)
        update[:, :both] += crossed[:, :both] + diagonal[:, :both] * inside[:, :both]
        crossed = update * np.exp(-2 * step * np.arange(after))
    return crossed[:, 0]


def series_lengths(steps: np.ndarray, most: int) -> np.ndarray:
    """Return the number of terms that outlive each step, to 13 digits."""
    return np.minimum(2 + 14 / np.maximum(steps, 1 / most), most).astype(int)


def _tail_generators(bound: np.ndarray, k: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Describe Q[m, n] = E[L_m L_n; |Z| > bound] for the orthonormal polynomials L.

    Off the diagonal Q[m, n] = (b_m a_n - a_m b_n) / (m - n), so that a product with Q is two
    convolutions. Returns a and b stacked, and the diagonal.
    """
    y, alpha, degree = bound[:, None] ** 2 / 2, k / 2 - 1, np.arange(n, dtype=float)
    link = np.sqrt(degree * (degree + alpha))
    # The three-term recurrence, for all bounds at once, is one banded triangular system.
    band = np.zeros((len(y), n, 3))
    band[:, 0, 0] = 1
    band[:, 1:, 0] = link[1:]
    band[:, :-1, 1] = y - (2 * degree[:-1] + alpha + 1)
    band[:, :-2, 2] = link[1:-1]
    start = np.zeros((len(y), n))
    start[:, :1] = np.exp((alpha * np.log(y) - y - gammaln(alpha + 1)) / 2)
    a = dtbsv(2, band.reshape(-1, 3).T, start.ravel(), lower=1).reshape(len(y), n)
    b = degree * a
    b[:, 1:] -= link[1:] * a[:, :-1]
    growth = np.empty_like(a)
    growth[:, 0] = chdtrc(k, bound**2)
    growth[:, 1:] = (b[:, :-1] * a[:, 1:] - a[:, :-1] * (b[:, 1:] + y * a[:, 1:])) / link[1:]
    return np.stack([a, b]), np.cumsum(growth, axis=1)


def _fft_size(n: int) -> int:
    """Return the first number from n up of the form 2^j times 4, 5, 6 or 8."""
    unit = 1 << max(n.bit_length() - 3, 0)
    multiple = -(-n // unit)
    return unit * (8 if multiple == 7 else multiple)


@lru_cache(maxsize=256)
def _hilbert_spectrum(size: int, outputs: int) -> np.ndarray:
    """Transform the kernel 1 / (m - n), wrapped so that the first `outputs` sums are exact."""
    lag = np.arange(size, dtype=float)
    lag[outputs:] -= size
    lag[0] = np.inf
    return np.fft.rfft(1 / lag)


def continuous_passage(bound: np.ndarray, duration: float, k: int) -> np.ndarray:
    """Return P(|Z| > bound at some moment of an interval), by Talbot's inversion.

    With y = bound^2 / 2, f the gamma(k / 2) density and M Kummer's function, the chance of
    starting inside and then leaving has, in twice the duration, the Laplace transform
    y f(y) M(s + 1, k/2 + 1, y) / (s (k/2) M(s, k/2, y)). The interval must last 0.5 or more.
    """
    y, half, time = bound[:, None] ** 2 / 2, k / 2, 2 * duration
    angle = (np.arange(_TALBOT_NODES // 2) + 0.5) * 2 * np.pi / _TALBOT_NODES
    cot = 1 / np.tan(0.6407 * angle)
    s = _TALBOT_NODES / time * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)
    slope = 0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j
    # The series of M(s, k/2, y), scaled by its largest term; y dM/dy has its terms times n.
    n = np.arange(1, y.max() + 12 * np.sqrt(y.max()) + 60)
    logs = np.cumsum(np.log((s[:, None] + n - 1) / ((half + n - 1) * n)), axis=1)
    sizes = logs.real + n * np.log(y)[:, :, None]
    largest = sizes.max(axis=2)
    terms = np.exp(sizes - largest[:, :, None]) * np.exp(1j * logs.imag)
    ratio = (terms * n).sum(axis=2) / (terms.sum(axis=2) + np.exp(-largest))
    transform = np.exp((half - 1) * np.log(y) - y - gammaln(half)) * ratio / s**2
    return chdtrc(k, bound**2) + 2 / time * (np.exp(s * time) * slope * transform).imag.sum(axis=1)
