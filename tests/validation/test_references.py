"""The figures of exact.json that no test of a single function holds."""

import os

import pytest
from numpy.testing import assert_allclose

import irtglmm as ig
from validation.npas import ITEMS, npas_sample


@pytest.mark.parametrize(
    ("case", "means"),
    [("m1_m2", ("age + gender", "semester + elite")), ("m2_m3", ("semester + elite", None))],
)
def test_vuongs_z_and_likelihood_ratio(case, means, exact):
    a, b = (ig.rasch(ig.datasets.load("spisa"), "q37:q45", mean=mean) for mean in means)
    expected = exact[f"spisa_vuong_{case}"]
    assert ig.vuong(a, b).statistic == pytest.approx(expected["z"], rel=1e-4)
    assert 2 * (a.loglik - b.loglik) == pytest.approx(expected["lr"], rel=1e-4)


@pytest.mark.skipif(not os.environ.get("IRTGLMM_NPAS"), reason="IRTGLMM_NPAS is not set")
@pytest.mark.parametrize(("case", "joint"), [("main_effects", "+"), ("interaction", "*")])
def test_npas_by_glmm(case, joint, exact):
    long = ig.wide_to_long(npas_sample(ig.datasets.load_npas()), items=ITEMS)
    fit = ig.glmm(f"response ~ 0 + item {joint} ext + (1 | person)", long)
    expected = exact[f"npas_{case}"]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)
    assert_allclose((fit.params - expected["estimate"]) / expected["se"], 0, atol=1e-3)
    assert_allclose([fit.se(), fit.se("robust")], [expected["se"], expected["robust_se"]], 1e-4)
