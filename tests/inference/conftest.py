import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import irtglmm as ig

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="session")
def strucchange(r_peers):
    return pd.read_csv(REFERENCE / "fluctuation_input.csv"), r_peers["strucchange"]


@pytest.fixture(scope="session")
def science():
    spisa = ig.datasets.load("spisa").loc[:, "q37":]
    return spisa.assign(age=spisa["age"] - spisa["age"].mean())


@pytest.fixture(scope="session")
def science_fit(science):
    def fit(data=science, **options):
        return ig.irt(data, items="q37:q45", **options)

    return fit


@pytest.fixture(scope="session")
def verbagg():
    return ig.datasets.load("verbagg").assign(r2=lambda d: (d["r2"] == "Y").astype(int))


@pytest.fixture(scope="session")
def epilepsy():
    return ig.datasets.load("epilepsy")


@pytest.fixture(scope="session")
def epilepsy_fit(epilepsy):
    def fit(terms="zBase + Trt + visit + (1 | patient)", data=epilepsy, **options):
        return ig.glmm(f"count ~ {terms}", data, **({"family": "poisson"} | options))

    return fit


@pytest.fixture(scope="session")
def sleep_fit():
    def fit(terms, data=None, **options):
        data = ig.datasets.load("sleepstudy") if data is None else data
        return ig.glmm(f"Reaction ~ {terms}", data, family="gaussian", **options)

    return fit


@pytest.fixture(scope="session")
def flat_fit():
    """Fits whose variance is on its boundary, as every cluster has the same mean."""
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(3, 40, 4))
    x, z, noise = (columns - columns.mean(axis=2, keepdims=True)).reshape(3, -1)
    g = np.repeat(np.arange(40), 4)
    data = pd.DataFrame({"g": g, "x": x, "z": z, "y": x + noise, "w": g % 5})

    def fit(terms="x"):
        with pytest.warns(ig.BoundaryWarning):
            return ig.glmm(f"y ~ {terms} + (1 | g)", data, family="gaussian")

    return fit


@pytest.fixture(scope="session")
def npas():
    if not os.environ.get("IRTGLMM_NPAS"):
        pytest.skip("IRTGLMM_NPAS does not name the NPAS file")
    from validation.npas import ITEMS, npas_sample

    wide = npas_sample(ig.datasets.load_npas())
    long = ig.wide_to_long(wide, items=ITEMS)
    return {
        "irt": ig.rasch(wide, items=ITEMS, mean="ext"),
        "glmm": ig.glmm("response ~ 0 + item + ext + (1 | person)", long),
    }
