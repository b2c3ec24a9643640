import numpy as np
import pandas as pd
import pytest
from scipy import stats

import irtglmm as ig


@pytest.mark.parametrize(("kind", "key"), [("model", "se"), ("robust", "robust_se")])
def test_one_parameter_is_the_square_of_the_reference_z(exact, kind, key):
    reference = exact["lsat7_rasch"]
    got = ig.wald_test(ig.rasch(ig.datasets.load("lsat7")), "item4", cov_type=kind, value=0.3)
    z = (reference["estimate"][3] - 0.3) / reference[key][3]
    assert (got.statistic, got.df) == (pytest.approx(z**2, rel=1e-4), 1)
    assert got.pvalue == pytest.approx(2 * stats.norm.sf(z), rel=1e-3)


def test_contrasts_equal_a_reparameterised_model(epilepsy_fit):
    cells = epilepsy_fit("0 + factor(visit) + (1 | patient)")
    contrasts = pd.DataFrame(np.diff(np.eye(4), axis=0), columns=cells.params.index[:4])
    got = ig.wald_test(cells, contrasts)
    expected = ig.wald_test(epilepsy_fit("factor(visit) + (1 | patient)"), [1, 2, 3])
    assert (got.statistic, got.df) == (pytest.approx(expected.statistic, rel=1e-5), 3)


@pytest.mark.filterwarnings("ignore:With only 2 clusters")
def test_clusters(science_fit):
    fit = science_fit(mean="elite")
    got = ig.wald_test(fit, 9, cluster="semester")
    z = (fit.params / fit.se(cluster="semester")).iloc[9]
    assert got.statistic == pytest.approx(z**2) and "cluster-robust" in got.name
    with pytest.raises(ig.InputError, match="too few cases or clusters"):
        ig.wald_test(fit, [0, 1, 2], cluster="gender")


def test_variances(epilepsy_fit, flat_fit):
    fit = epilepsy_fit()
    assert "boundary" in ig.wald_test(fit, "var(Intercept)").notes[0]
    assert ig.wald_test(fit, "var(Intercept)", value=1).notes == ()
    with pytest.raises(ig.InputError, match="on a boundary and has no SE"):
        ig.wald_test(flat_fit(), "var(Intercept)")


def test_bad_input(epilepsy_fit):
    fit = epilepsy_fit()
    for params, options, message in [
        ("trt", {}, "Did you mean 'Trt'"),
        ("Trt", {"cov_type": "sandwich"}, "no cov_type"),
        ("Trt", {"value": [1, 2]}, "value must be"),
        (pd.DataFrame({"Trt": [1, 2]}), {}, "redundant"),
        (pd.DataFrame({"Trt": [1, np.nan]}), {}, "finite"),
        (pd.DataFrame({"Trt": [0]}), {}, "redundant"),
    ]:
        with pytest.raises(ig.InputError, match=message):
            ig.wald_test(fit, params, **options)
