import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import irtglmm as ig


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="package")
def planted():
    """q2 is harder for b, q5 is easier above an age of 40, and q7 is harder in the west."""
    rng, n = np.random.default_rng(3), 1200
    group, region = rng.choice(["a", "b"], n), rng.choice(["east", "north", "west"], n)
    age = rng.integers(20, 61, n)
    logit = (rng.normal(size=n) - 0.5 * (group == "b"))[:, None] - np.linspace(-1, 1, 8)
    logit[:, 1] -= 1.3 * (group == "b")
    logit[:, 4] += 1.3 * (age > 40)
    logit[:, 6] -= 1.3 * (region == "west")
    wide = pd.DataFrame(rng.logistic(size=logit.shape) < logit, columns=range(1, 9)).astype(int)
    return wide.add_prefix("q").assign(group=group, region=region, age=age)


@pytest.fixture(scope="package")
def difs(planted):
    return ig.dif(planted, by=["group", "region", "age"], items="q*")


@pytest.fixture(scope="package")
def rasch(planted):
    return ig.rasch(planted, items="q*")


@pytest.fixture(scope="package")
def tree(rasch):
    return ig.tree(rasch, by=["group", "age"])


@pytest.fixture(scope="package")
def mixed():
    data = ig.datasets.load("epilepsy")
    return ig.glmm("count ~ visit + (visit | patient)", data, family="poisson", n_quad=1)


@pytest.fixture(scope="package")
def awkward(planted):
    """Names that Matplotlib, HTML and spreadsheets would take for code."""
    names = {"q1": "<script>x</script>", "q2": r"$\frac{$", "q3": "_q3", "group": "<i>$by$"}
    data = planted.assign(group=planted["group"].map({"a": r"$\oops$", "b": "_b & <b>"}))
    return data.drop(columns=["region", "age"]).rename(columns=names)
