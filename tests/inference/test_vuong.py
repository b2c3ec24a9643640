import numpy as np
import pytest
from scipy.stats import norm

import irtglmm as ig


@pytest.fixture(scope="module", params=["irt", "glmm"])
def models(request, science, science_fit):
    means = ["age + gender", "semester + elite", None]
    if request.param == "irt":
        return [science_fit(mean=mean) for mean in means]
    long = ig.wide_to_long(science, items="q37:q45")
    fixed = ["0 + item" + (f" + {mean}" if mean else "") for mean in means]
    return [ig.glmm(f"response ~ {terms} + (1 | person)", long) for terms in fixed]


def test_non_nested_matches_the_reference(models, exact):
    expected = exact["spisa_vuong_m1_m2"]
    got, reverse = ig.vuong(*models[:2]), ig.vuong(models[1], models[0])
    assert (got.omega2, got.statistic, got.variance_pvalue) == pytest.approx(
        (expected["omega2"], expected["z"], expected["p_variance"]), rel=1e-3
    )
    assert (got.pvalue, got.pvalue_second) == pytest.approx(
        norm.sf([got.statistic, -got.statistic])
    )
    assert (reverse.pvalue_second, reverse.variance_pvalue) == pytest.approx(
        (got.pvalue, got.variance_pvalue)
    )


def test_nested_matches_the_reference(models, exact):
    expected = exact["spisa_vuong_m2_m3"]
    got = ig.vuong(*models[1:], nested=True)
    assert (got.omega2, got.statistic, got.variance_pvalue, got.pvalue) == pytest.approx(
        [expected[key] for key in ("omega2", "lr", "p_variance", "p_nested")], rel=1e-3
    )
    reverse = ig.vuong(models[2], models[1], nested=True)
    assert (got.pvalue_second, reverse.pvalue) == (1, 1)
    assert (reverse.statistic, reverse.pvalue_second) == pytest.approx((got.statistic, got.pvalue))
    assert "read pvalue_second" in repr(reverse)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_an_interval_ends_at_zero_where_the_adjusted_test_is_just_significant(models, criterion):
    a, b = models[1:]
    adjusted = ig.vuong(a, b, adjust=criterion)
    level = float(1 - 2 * norm.sf(abs(adjusted.statistic)))
    interval = getattr(ig.vuong(a, b, level=level), f"{criterion}_interval")
    difference = getattr(a, criterion) - getattr(b, criterion)
    assert np.mean(interval) == pytest.approx(difference)
    assert np.abs(interval).min() == pytest.approx(0, abs=1e-8)
    assert np.sign(adjusted.statistic) == -np.sign(difference)


def test_one_model_by_two_fitters_cannot_be_told_apart(models, science_fit):
    got = ig.vuong(models[2], science_fit())
    assert (got.statistic, got.pvalue, got.variance_pvalue) == (0, 0.5, 1)


def test_z_is_discounted_when_the_models_do_not_differ(science, science_fit):
    noise = np.random.default_rng(0).normal(size=(2, len(science)))
    data = science.assign(u=noise[0], v=noise[1])
    got = ig.vuong(science_fit(data, mean="u"), science_fit(data, mean="v"))
    assert got.variance_pvalue > 0.05 and "should not be read" in got.notes[0]


def test_bad_input(science_fit, epilepsy_fit):
    a, b = science_fit(mean="age"), science_fit()
    for options, message in [
        ({"adjust": "AIC"}, "Did you mean 'aic'"),
        ({"adjust": "aic", "nested": True}, "no adjust"),
        ({"nested": "no"}, "True or False"),
        ({"level": 95}, "level"),
    ]:
        with pytest.raises(ig.InputError, match=message):
            ig.vuong(a, b, **options)
    with pytest.raises(ig.InputError, match="59 levels of 'patient'.*22 levels of 'Age'"):
        ig.vuong(epilepsy_fit(), epilepsy_fit("(1 | Age)"))
