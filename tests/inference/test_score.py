import numpy as np
import pandas as pd
import pytest
from scipy import stats

import irtglmm as ig
from irtglmm.inference.variance_score import _laplacian
from validation.simulations import variance_component


@pytest.mark.parametrize("fitter", ["irt", "glmm"])
def test_npas_items_by_extraversion(npas, exact, fitter):
    expected = exact["npas_main_effects"]["score_test_item_by_ext"]
    observed = ig.score_test(npas[fitter], add="item:ext")
    assert observed.df == expected["df"]
    assert observed.statistic == pytest.approx(expected["observed_information"], rel=5e-4)
    opg = ig.score_test(npas[fitter], add="item:ext", cov_type="opg")
    assert opg.statistic == pytest.approx(expected["opg"], rel=5e-4)


@pytest.mark.parametrize("cov_type", ["model", "opg", "robust"])
def test_both_fitters_agree_and_approach_the_likelihood_ratio(science, science_fit, cov_type):
    long = ig.wide_to_long(science, items="q37:q45")
    mixed = ig.glmm("response ~ 0 + item + elite + (1 | person)", long)
    larger = ig.glmm("response ~ 0 + item * elite + (1 | person)", long)
    got = ig.score_test(mixed, "item:elite", cov_type)
    other = ig.score_test(science_fit(mean="elite"), "item:elite", cov_type)
    assert got.df == other.df == 8
    assert got.statistic == pytest.approx(other.statistic, rel=1e-4)
    assert got.statistic == pytest.approx(ig.lr_test(mixed, larger).statistic, rel=0.15)
    assert got.pvalue == pytest.approx(stats.chi2.sf(got.statistic, 8))


def test_the_statistic_is_the_newton_gain_of_the_profile_likelihood(epilepsy, epilepsy_fit):
    def profile(b):
        terms = "zBase + Trt + visit + offset(o) + (1 | patient)"
        return epilepsy_fit(terms, epilepsy.assign(o=b * epilepsy["zAge"]), n_quad=11).loglik

    low, mid, high = (profile(b) for b in (-1e-3, 0, 1e-3))
    expected = ((high - low) / 2) ** 2 / (2 * mid - low - high)
    for add in ("zAge", "Age", "I(1000 * Age + 5000)", "Age + zAge + Trt"):
        got = ig.score_test(epilepsy_fit(n_quad=11), add)
        assert (got.statistic, got.df) == (pytest.approx(expected, rel=1e-4), 1)


def test_an_indefinite_information_falls_back_with_a_warning(epilepsy_fit):
    fit = epilepsy_fit("visit + (1 | patient)")
    with pytest.warns(ig.AccuracyWarning, match="not positive definite"):
        got = ig.score_test(fit, "zBase")
    assert got.statistic == ig.score_test(fit, "zBase", "opg").statistic
    assert "opg" in got.name and got.pvalue < 1e-3


def test_the_robust_test_holds_its_level_under_uneven_sampling_weights():
    def simulate(rng):
        g = np.repeat(np.arange(150), 2)
        y = rng.normal(size=150)[g] + rng.normal(size=300)
        x, w = rng.normal(size=300), rng.choice([1, 8], 150, p=[0.7, 0.3])[g]
        return pd.DataFrame({"g": g, "y": y, "x": x, "w": w})

    def analyse(data):
        fit = ig.glmm("y ~ (1 | g)", data, "gaussian", weights="w", weight_type="sampling")
        return ig.score_test(fit, "x")

    pvalues = ig.power_study(simulate, analyse, 100, seed=1).runs["value"]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.05


def test_an_omitted_slope_is_found_in_any_units(sleep_fit):
    got = ig.score_test(sleep_fit("Days + (1 | Subject)"), "(0 + Days | Subject)")
    assert got.pvalue < 0.001 and got.df == 1
    assert got.pvalue == pytest.approx(stats.chi2.sf(got.statistic, 1) / 2)
    sleep = ig.datasets.load("sleepstudy")
    for y, x in [(1e-5, 1), (1e4, 1e-3), (1, 1e4)]:
        scaled = sleep.assign(Reaction=sleep["Reaction"] * y, Days=sleep["Days"] * x)
        other = ig.score_test(sleep_fit("Days + (1 | Subject)", scaled), "(0 + Days | Subject)")
        assert other.statistic == pytest.approx(got.statistic, rel=1e-3)


def test_slopes_that_are_too_alike_are_no_evidence(sleep_fit):
    sleep = ig.datasets.load("sleepstudy").assign(Days=lambda d: d["Days"] - 4.5)
    slope = (sleep["Days"] * sleep["Reaction"]).groupby(sleep["Subject"]).transform("sum") / 82.5
    alike = sleep.assign(Reaction=sleep["Reaction"] - 0.9 * slope * sleep["Days"])
    got = ig.score_test(sleep_fit("Days + (1 | Subject)", alike), "(0 + Days | Subject)")
    assert (got.statistic, got.pvalue) == (0, 1)


def test_the_laplacian_sums_to_the_information_matrix_discrepancy(epilepsy_fit):
    fit = epilepsy_fit()
    scores = fit.scores("theta").to_numpy()
    expected = np.trace(
        fit.vcov(ranpar="theta") @ (scores.T @ scores + fit.hessian("theta").values)
    )
    assert _laplacian(fit._solution).sum() == pytest.approx(expected, rel=1e-3)


def test_the_variance_test_has_level_and_power():
    design = {"family": "gaussian", "clusters": 60, "rows": 5, "covariates": 3}
    simulate, analyse = variance_component.simulate, variance_component.analyse
    null = ig.power_study(
        simulate, analyse, 150, conditions=design | {"slope_sd": 0}, alpha=0.25, seed=1
    )
    assert null.table["rate"][0] == pytest.approx(0.25, abs=0.08)
    real = ig.power_study(simulate, analyse, 10, conditions=design | {"slope_sd": 0.7}, seed=1)
    assert real.table["rate"][0] >= 0.9


def test_several_variances_at_once(epilepsy, epilepsy_fit):
    fit = epilepsy_fit(data=epilepsy.assign(last=epilepsy["visit"] // 4), n_quad=5)
    got = ig.score_test(fit, "(0 + visit + last || patient)")
    assert got.pvalue < 0.05 and "sum of the standardised scores" in got.notes[1]


def test_a_nested_level_can_be_added(epilepsy_fit):
    fit = epilepsy_fit(n_quad=1)
    assert ig.score_test(fit, "(1 | patient:visit)").pvalue < 0.05


def test_a_boundary_is_noted(flat_fit):
    assert "treated as known" in ig.score_test(flat_fit(), "z").notes[0]


@pytest.mark.parametrize(
    ("add", "cov_type", "message"),
    [
        ("Trt", None, "adds nothing"),
        ("I(2 * zBase + 1)", None, "adds nothing"),
        ("Agee", None, "Did you mean 'Age'"),
        ("", None, "add must be terms"),
        (["Age"], None, "add must be terms"),
        ("Age", "expected", "no cov_type 'expected'"),
        ("factor(patient)", "opg", "singular"),
        ("Age + (0 + visit | patient)", None, "one by one"),
        ("(1 | visit)", None, "links the cases"),
    ],
)
def test_bad_input(epilepsy_fit, add, cov_type, message):
    with pytest.raises(ig.InputError, match=message):
        ig.score_test(epilepsy_fit(n_quad=1), add, cov_type)
