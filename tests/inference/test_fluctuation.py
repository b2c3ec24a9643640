import itertools

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import irtglmm as ig
from irtglmm.inference.functionals import KIND_OF_FUNCTIONAL, inverse_root

FUNCTIONALS = list(KIND_OF_FUNCTIONAL)


def same(a, b, rel=1e-6):
    return (a.statistic, a.pvalue) == pytest.approx((b.statistic, b.pvalue), rel=rel, abs=0)


@pytest.fixture
def noise():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(120, 3)), columns=list("abc")), rng.integers(0, 7, 120)


@pytest.mark.parametrize("functional", FUNCTIONALS)
def test_statistics_match_strucchange(strucchange, functional):
    data, peer = strucchange
    by = "untied" if KIND_OF_FUNCTIONAL[functional] == "continuous" else "spon"
    got = ig.fluctuation_test(data[["s1", "s2", "s3"]], data[by], functional=functional)
    assert got.statistic == pytest.approx(peer[functional]["statistic"], abs=1e-6)
    p = peer[functional]["p"]
    if functional in ("DM", "LMuo"):
        assert got.pvalue == pytest.approx(p, rel=1e-6, abs=0)
    elif functional == "maxLM":
        assert got.pvalue == pytest.approx(p, abs=0.03)
    elif functional == "CvM":
        # The peer's 0.595 is not the tail of this statistic, so permutations are the judge.
        permuted = ig.fluctuation_test(
            data[["s1", "s2", "s3"]], data[by], functional="CvM", n_resamples=4000, seed=1
        )
        assert got.pvalue == pytest.approx(permuted.pvalue, abs=0.02)
    else:
        # Far out the peer has no relative accuracy; the tail lies just under Bonferroni's bound.
        x = got.statistic
        bound = 6 * (chi2.sf(x, 3) if functional == "maxLMo" else 3 * chi2.sf(x**2, 1))
        assert 0.9 * bound < got.pvalue < bound
        assert got.pvalue == pytest.approx(p, abs=1e-8)


def test_epilepsy_treatment_along_age(epilepsy_fit, exact):
    fit = epilepsy_fit("zBase * Trt * visit + (visit | patient)")
    expected = exact["epilepsy"]["Trt_by_Age"]
    for functional in ("LMuo", "WDMo", "maxLMo"):
        got = ig.fluctuation_test(fit, "Age", "Trt", functional)
        assert got.statistic == pytest.approx(expected[functional], rel=5e-4)
    assert got.pvalue == pytest.approx(expected["maxLMo_p"], rel=5e-4)
    assert len(got.path) == expected["levels"] - 1
    assert "has 1 case" in got.notes[0]


@pytest.mark.parametrize("fitter", ["irt", "glmm"])
def test_npas_items_along_extraversion(npas, exact, fitter):
    expected = exact["npas_main_effects"]["items_by_ext"]
    for functional in ("LMuo", "WDMo", "maxLMo"):
        got = ig.fluctuation_test(npas[fitter], "ext", range(26), functional)
        assert got.statistic == pytest.approx(expected[functional], rel=5e-4)
    assert got.pvalue == pytest.approx(expected["maxLMo_p"], rel=0.01, abs=0)
    assert "also a term of the model" in got.notes[0]


@pytest.mark.parametrize("functional", FUNCTIONALS)
def test_row_order_direction_and_centring_do_not_matter(noise, functional):
    scores, by = noise
    before = scores.copy()
    first = ig.fluctuation_test(scores, by, functional=functional)
    shuffled = scores.sample(frac=1, random_state=1)
    assert same(first, ig.fluctuation_test(shuffled, pd.Series(by), functional=functional))
    assert same(first, ig.fluctuation_test(scores.to_numpy() + 5, -by, functional=functional))
    pd.testing.assert_frame_equal(scores, before)


def test_the_default_follows_the_covariate(science_fit):
    fit = science_fit()
    chosen = [ig.fluctuation_test(fit, by).functional for by in ("gender", "spon", "age")]
    assert chosen == ["LMuo", "maxLMo", "maxLM"]
    assert same(
        ig.fluctuation_test(fit, "spon"),
        ig.fluctuation_test(fit.scores(), fit._solution.cases.align("spon")),
    )


def test_a_planted_change_is_found_where_it_is():
    by = np.arange(400) + 1000
    scores = np.random.default_rng(1).normal(size=(400, 2))
    scores[by >= 1300, 1] += 2
    got = ig.fluctuation_test(scores, by)
    assert abs(got.cut - 1299) <= 3 and got.pvalue < 1e-20
    assert got.path.max() == got.statistic > got.critical_value()
    assert got.process.shape == (399, 2) and got.path.index[[0, -1]].tolist() == [1039, 1359]
    assert ig.fluctuation_test(scores, by, params=0).pvalue > 0.01


@pytest.mark.parametrize("functional", FUNCTIONALS)
def test_the_critical_value_at_the_pvalue_is_the_statistic(noise, functional):
    got = ig.fluctuation_test(*noise, functional=functional)
    assert got.critical_value(got.pvalue) == pytest.approx(got.statistic, rel=1e-6)


def test_missing_covariate_means_a_refit(science, science_fit):
    gaps = science.assign(spon=science["spon"].mask(science["q37"] + science["q38"] == 0))
    n_missing = gaps["spon"].isna().sum()
    with pytest.warns(ig.DataWarning, match=f"'spon' is missing for {n_missing} cases"):
        got = ig.fluctuation_test(science_fit(gaps), "spon")
    assert (got.n_missing, got.n_cases) == (n_missing, 1075 - n_missing)
    assert same(got, ig.fluctuation_test(science_fit(gaps.dropna()), "spon"), rel=1e-4)


def test_missing_covariate_with_a_matrix_means_centring_the_rest(noise):
    scores, by = noise
    with pytest.warns(ig.DataWarning, match="missing for"):
        got = ig.fluctuation_test(scores, np.where(scores["a"] > 1, np.nan, by))
    assert same(got, ig.fluctuation_test(scores[scores["a"] <= 1], by[scores["a"] <= 1]))


def test_a_boundary_parameter_is_left_out(flat_fit):
    fit = flat_fit()
    got = ig.fluctuation_test(fit, "w", ["x", "var(Intercept)"])
    assert list(got.process.columns) == ["x"]
    assert any("'var(Intercept)' was not tested" in note for note in got.notes)
    with pytest.raises(ig.InputError, match="cannot be tested, being on a boundary"):
        ig.fluctuation_test(fit, "w", "var(Intercept)")


def test_trimming_that_leaves_no_cut():
    scores = np.random.default_rng(0).normal(size=400)
    by = np.r_[np.zeros(380), np.arange(1, 21)]
    assert ig.fluctuation_test(scores, by).functional == "maxLMo"
    with pytest.raises(ig.InputError, match="Lower trim"):
        ig.fluctuation_test(scores, by, functional="maxLM")


def test_permutations_match_full_enumeration():
    scores = np.array([0.1, -1.2, 0.4, 3.0, 0.9, -0.3, 1.1, 2.0])
    by = np.array(list("aaabbabb"))
    gap = [abs(scores[list(c)].mean() - scores.mean()) for c in itertools.combinations(range(8), 4)]
    expected = np.mean(np.array(gap) >= abs(scores[by == "a"].mean() - scores.mean()) - 1e-12)
    got = ig.fluctuation_test(scores, by, n_resamples=5000, seed=1)
    assert got.pvalue == pytest.approx(expected, abs=3 * np.sqrt(expected / 5000))
    with joblib.parallel_config(backend="threading"):
        few = [ig.fluctuation_test(scores, by, n_resamples=99, seed=1, n_jobs=n) for n in (1, 2)]
    assert few[0].critical_value(0.5) == few[1].critical_value(0.5)
    assert got.critical_value(0.01) >= got.statistic > got.critical_value(0.2)


def test_decorrelation_survives_scales_far_apart():
    scores = np.random.default_rng(0).normal(size=(50, 3)) @ [[1, 1, 0], [0, 1, 1], [0, 0, 1]]
    scores = scores * [1e-8, 1, 1e8]
    white = scores @ inverse_root(scores.T @ scores, list("abc"), 50)
    np.testing.assert_allclose(white.T @ white, np.eye(3), atol=1e-10)


def test_bad_input(noise, epilepsy_fit):
    scores, by = noise
    fit = epilepsy_fit()
    for arguments, message in [
        ((fit, "visit"), "'visit' varies within"),
        ((fit, np.ones(59)), "constant"),
        ((fit, "Agee"), "Did you mean 'Age'"),
        ((fit, "Age", "Trtt"), "Did you mean 'Trt'"),
        ((fit, "Age", None, "maxlm"), "Did you mean 'maxLM'"),
        ((fit, [1, 2, 3]), "3 values"),
        ((scores[:3], [1, 2, 3]), "3 cases cannot test 3 parameters"),
        ((scores.assign(d=scores["a"] - scores["b"]), by), "singular.*'a', 'b', 'd'"),
        ((scores.assign(d=0.1), by), "singular.*'d'"),
        ((scores.assign(b=np.nan), by), "'b' are not all finite"),
        ((scores.assign(id="x"), by), "'id' are not all finite"),
        ((scores, "a"), "pass the values"),
        (([[1, 2], [3]], [1, 2]), "differ in length"),
        (("fit", by), "a fit or a matrix"),
    ]:
        with pytest.raises(ig.InputError, match=message):
            ig.fluctuation_test(*arguments)
    for option in [{"trim": 0.5}, {"n_resamples": 0}]:
        with pytest.raises(ig.InputError, match=next(iter(option))):
            ig.fluctuation_test(scores, by, **option)
