from fractions import Fraction
from math import prod

import numpy as np
import pytest
from scipy import integrate, stats

from irtglmm.errors import InputError
from irtglmm.inference.null import weighted_chi2_sf


def exponential_mixture(x, weights):
    """The tail at x >= 0 for distinct weights on 2 degrees of freedom each."""
    exact = [Fraction(w) for w in weights]
    shares = [float(prod(w / (w - v) for v in exact if v != w)) for w in exact]
    return sum(s * np.exp(-x / (2 * w)) for s, w in zip(shares, weights, strict=True) if w > 0)


@pytest.mark.parametrize("seed", range(12))
def test_either_sign_far_into_the_tail(seed):
    rng = np.random.default_rng(seed)
    weights = np.r_[1, rng.choice([-1, 1], 5) * 10 ** rng.uniform(-6, 1, 5)]
    for x in np.array([0, 1e-4, 1, 30, 1000]) * weights.max():
        expected = exponential_mixture(x, weights)
        assert weighted_chi2_sf(x, weights, 2) == pytest.approx(expected, rel=1e-8, abs=0)
        assert weighted_chi2_sf(-x, -weights, 2) == pytest.approx(1 - expected, abs=1e-8)


@pytest.mark.parametrize(
    ("m", "n", "ratio"), [(1, 1, 3), (1, 400, 0.2), (400, 1, 900), (3, 5, 1e9)]
)
def test_a_difference_at_zero_is_an_f_ratio(m, n, ratio):
    p = weighted_chi2_sf(0, [1] * m + [-ratio] * n)
    assert p == pytest.approx(stats.f.sf(ratio * n / m, m, n), rel=1e-8, abs=0)


def test_many_small_weights_against_one_large_one_of_the_other_sign():
    small = stats.chi2(2000, scale=0.001)
    expected = integrate.quad(lambda v: small.pdf(v) * stats.chi2.cdf(v - 1, 1), 1.3, 2.8)[0]
    assert weighted_chi2_sf(1, [-1] + [0.001] * 2000) == pytest.approx(expected, rel=1e-8)


def test_edges():
    assert weighted_chi2_sf([-1, 0, 1e9, np.inf], [1, 2]).tolist() == [1, 1, 0, 0]
    assert weighted_chi2_sf([0, 1], [-1, -2]).tolist() == [0, 0]
    assert weighted_chi2_sf([-1, 1], [0, 0]).tolist() == [1, 0]
    assert weighted_chi2_sf(1e-30, [1, 2]) == pytest.approx(1, abs=1e-9)
    assert weighted_chi2_sf(6, [2, 2, 0]) == pytest.approx(np.exp(-1.5))
    assert weighted_chi2_sf(-6, [-2, -2]) == pytest.approx(1 - np.exp(-1.5))
    with pytest.raises(InputError, match="finite"):
        weighted_chi2_sf(1, [1, np.nan])
