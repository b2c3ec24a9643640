import numpy as np
import pytest
from numpy.testing import assert_allclose

from irtglmm.engine.parameters import Block, Parameters

NAMES = ("b", "var(x)", "cov(x,y)", "cov(x,z)", "var(y)", "cov(y,z)", "var(z)", "var(Residual)")
PARAMETERS = Parameters(NAMES, np.ones(8), (Block(1, 3),), "variance")
THETA = np.array([0.3, 2.5, -0.7, 0.4, 0.2, 1.1, 0.6, -1.0])


def test_values_are_the_lower_triangle_by_column():
    root = np.array([[2.5, 0, 0], [-0.7, 0.2, 0], [0.4, 1.1, 0.6]])
    matrix = root @ root.T
    sd = np.sqrt(np.diag(matrix))
    both = matrix / np.outer(sd, sd) + np.diag(sd - 1)
    upper = np.triu_indices(3)
    assert_allclose(PARAMETERS.values(THETA), [0.3, *matrix[upper], np.exp(-1)])
    assert_allclose(PARAMETERS.values(THETA, "sd"), [0.3, *both[upper], np.exp(-0.5)])
    assert PARAMETERS.labels("sd")[1:3] == ["sd(x)", "cor(x,y)"]


@pytest.mark.parametrize("ranpar", ["var", "sd", "theta"])
def test_the_chain_rule_away_from_a_maximum(ranpar, derivative):
    jacobian = derivative(lambda t: PARAMETERS.values(t, ranpar), THETA)
    assert_allclose(PARAMETERS.jacobian(THETA, ranpar), jacobian, atol=1e-9)

    def gradient(theta):
        """Of the sum of the sines of the reported values."""
        return np.cos(PARAMETERS.values(theta, ranpar)) @ PARAMETERS.jacobian(theta, ranpar)

    hessian = PARAMETERS.hessian(THETA, gradient(THETA), derivative(gradient, THETA, 1e-4), ranpar)
    assert_allclose(hessian, np.diag(-np.sin(PARAMETERS.values(THETA, ranpar))), atol=1e-7)


@pytest.mark.parametrize(("second", "held"), [(-0.2, []), (1e-9, [4, 5])])
def test_the_canonical_factor_gives_the_same_matrix(second, held):
    theta = np.array([0.3, -2.5, -0.7, 0.4, second, 1.1, 0.6, -1.0])
    canonical, at_zero = PARAMETERS.canonical(theta)
    assert_allclose(PARAMETERS.values(canonical), PARAMETERS.values(theta), atol=1e-8)
    assert (canonical[[1, 4, 6]] >= 0).all()
    assert list(np.flatnonzero(at_zero)) == held
