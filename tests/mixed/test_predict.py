import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import irtglmm as ig


@pytest.fixture(scope="module")
def fitted(sample):
    data = sample("poisson", schools=12).assign(f=lambda d: np.where(d["w"] > 0, "hi", "lo"))
    formula = "y ~ scale(x) + f + factor(n) + offset(log(exposure)) + (x | person)"
    return ig.glmm(formula, data, "poisson", n_quad=3), data


def test_new_rows_use_their_own_offset_and_the_old_coding(fitted):
    fit, data = fitted
    new = data[data["f"] == "lo"].iloc[[9, 2]].drop(columns="y")
    doubled = fit.predict(new.assign(exposure=2 * new["exposure"]))
    assert_allclose(doubled, 2 * fit.predict().loc[new.index])
    assert doubled.index.equals(new.index)


def test_random_effects_add_to_the_fixed_part(fitted):
    fit, data = fitted
    effects = fit.random_effects().loc[data["person"]].set_axis(data.index)
    fixed = fit.predict(data.drop(columns="person"), random=False, scale="link")
    assert_allclose(
        fit.predict(scale="link"), fixed + effects["Intercept"] + effects["x"] * data["x"]
    )
    assert_allclose(fit.predict(data.assign(person=-1), scale="link"), fixed)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"f": "mid"}, "level 'mid'"), ({"n": 9}, "9"), ({"person": "3"}, "same type")],
)
def test_unseen_levels(fitted, change, message):
    fit, data = fitted
    with pytest.raises(ig.InputError, match=message):
        fit.predict(data.assign(**change))


def test_new_rows_with_gaps(fitted):
    fit, data = fitted
    with pytest.warns(ig.DataWarning, match="No prediction for 1 row"):
        predicted = fit.predict(data.head(3).assign(x=[0, np.nan, 1]))
    assert list(predicted.isna()) == [False, True, False]


def test_nested_levels_are_matched_within_their_parent(sample):
    data = sample("gaussian", schools=12).assign(person=lambda d: d["person"] % 4)
    fit = ig.glmm("y ~ x + (1 | school/person)", data, "gaussian")
    assert len(fit.random_effects("school:person")) == 48
    assert_allclose(fit.predict(data[::-1]), fit.predict()[::-1])
    with pytest.raises(ig.InputError, match="no grouping factor 'item'"):
        fit.random_effects("item")


def test_simulated_responses_have_the_fitted_covariance():
    data = ig.datasets.load("sleepstudy")
    fit = ig.glmm("Reaction ~ Days + (Days | Subject)", data, "gaussian")
    pd.testing.assert_series_equal(fit.simulate(seed=1), fit.simulate(seed=1))
    draws = np.reshape([fit.simulate(seed=seed) for seed in range(500)], (-1, 10))
    b0, b1, v0, c, v1, noise = fit.params
    z = np.column_stack([np.ones(10), np.arange(10)])
    assert_allclose(draws.mean(axis=0), z @ [b0, b1], atol=2.5)
    assert_allclose(np.cov(draws.T), z @ [[v0, c], [c, v1]] @ z.T + noise * np.eye(10), rtol=0.1)
