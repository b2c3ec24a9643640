import numpy as np
import pytest

import irtglmm as ig
from validation.simulations.designs import responses, with_impact


@pytest.fixture(scope="session")
def spisa():
    return ig.datasets.load("spisa")


@pytest.fixture(scope="session")
def planted():
    """Items with impact along x, of which the first `biased` are harder where `focal(x)` holds."""

    def draw(
        covariate="two groups", n=1500, items=10, model="rasch", biased=0, shift=1.0,
        focal=lambda x: x == "b", missing=0.0, seed=0,
    ):  # fmt: skip
        rng = np.random.default_rng(seed)
        x, ability = with_impact(rng, covariate, n)
        harder = shift * np.outer(focal(x), np.arange(items) < biased) if biased else 0.0
        return responses(rng, ability, items, model, harder, missing).assign(x=x)

    return draw
