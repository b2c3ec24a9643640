import numpy as np
import pytest
from scipy.stats import chi2

import irtglmm as ig


def test_either_order_matches_the_reference(science_fit, exact):
    small, large = science_fit(), science_fit(mean="semester + elite")
    got, lr = ig.lr_test(small, large), exact["spisa_vuong_m2_m3"]["lr"]
    assert (got.statistic, got.df, got.notes) == (pytest.approx(lr, rel=1e-5), 2, ())
    assert got.pvalue == pytest.approx(chi2.sf(lr, 2), rel=1e-3)
    assert ig.lr_test(large, small).pvalue == got.pvalue


@pytest.mark.parametrize(
    ("terms", "family", "dfs"),
    [
        ("(visit || patient)", "poisson", [0, 1]),
        ("(visit | patient)", "poisson", [1, 2]),
        ("Age + (visit | patient)", "poisson", [2, 3]),
        ("(1 | patient)", "negative_binomial", [0, 1]),
        ("(1 | patient/visit)", "poisson", [0, 1]),
        ("(1 | patient) + (1 | week)", "poisson", [0, 1]),
    ],
)
def test_a_new_variance_takes_the_mixture(epilepsy, epilepsy_fit, terms, family, dfs):
    data = epilepsy.assign(week=(epilepsy["patient"] + epilepsy["visit"]) % 9)
    small = epilepsy_fit("visit + (1 | patient)", data, n_quad=1)
    got = ig.lr_test(small, epilepsy_fit(f"visit + {terms}", data, family=family, n_quad=1))
    expected = sum(chi2.sf(got.statistic, df) for df in dfs if df) / 2
    assert (got.pvalue, got.df) == (pytest.approx(expected, rel=1e-9, abs=0), dfs[1])
    assert got.statistic > 0


def test_a_new_covariance_is_not_on_a_boundary(sleep_fit):
    got = ig.lr_test(sleep_fit("Days + (Days || Subject)"), sleep_fit("Days + (Days | Subject)"))
    assert got.pvalue == pytest.approx(chi2.sf(got.statistic, 1))


def test_a_variance_estimated_at_zero_gives_one(flat_fit):
    got = ig.lr_test(flat_fit(), flat_fit("x + (0 + w | g)"))
    assert (got.statistic, got.pvalue) == (0, 1)


def test_the_bootstrap_agrees_with_the_chi_square_on_any_workers(sleep_fit):
    small = sleep_fit("Days + (Days || Subject)")
    large = sleep_fit("Days + I(Days**2) + (Days || Subject)")
    got = ig.lr_test(small, large, n_resamples=150, seed=1)
    assert got.pvalue == pytest.approx(ig.lr_test(small, large).pvalue, abs=0.07)
    assert got.notes == ("The p-value is from 150 bootstrap samples.",)
    few = [ig.lr_test(small, large, n_resamples=30, seed=2, n_jobs=n).pvalue for n in (1, 2)]
    assert few[0] == few[1]


def test_the_bootstrap_simulates_from_the_smaller_model(science_fit, epilepsy_fit):
    items = ig.lr_test(science_fit(mean="gender"), science_fit(), n_resamples=9, seed=1)
    counts = ig.lr_test(
        epilepsy_fit(n_quad=1),
        epilepsy_fit(n_quad=1, family="negative_binomial"),
        n_resamples=9,
        seed=1,
    )
    assert items.pvalue == counts.pvalue == 0.1


def test_the_bootstrap_refuses_what_it_cannot_do(science, science_fit, epilepsy, epilepsy_fit):
    backwards = epilepsy.sort_values(["patient", "visit"], ascending=[True, False])
    other = epilepsy_fit("visit + (1 | patient)", backwards.reset_index(drop=True))
    long = ig.wide_to_long(science, items="q37:q45")
    for a, b, message in [
        (epilepsy_fit(), other, "do not line up"),
        (science_fit(weights="spon"), science_fit(weights="spon", mean="age"), "frequency weight"),
        (science_fit(mean="age"), ig.glmm("response ~ 0 + item + (1 | person)", long), "at once"),
    ]:
        assert np.isfinite(ig.lr_test(a, b).pvalue)
        with pytest.raises(ig.InputError, match=message):
            ig.lr_test(a, b, n_resamples=5)
