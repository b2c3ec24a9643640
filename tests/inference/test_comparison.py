import pytest

import irtglmm as ig

BOTH = pytest.mark.parametrize("test", [ig.lr_test, ig.vuong])


@BOTH
def test_different_data_are_refused(test, science, science_fit, epilepsy, epilepsy_fit):
    first = science_fit(mean="age")
    flipped, gap = science.copy(), science.astype({"q40": float})
    flipped.loc[7, "q40"] = 1 - flipped.loc[7, "q40"]
    gap.loc[7, "q40"] = None
    swapped = science.rename(columns={"q38": "q39", "q39": "q38"})
    for other, message in [
        (science_fit(science[1:]), "1,075 and 1,074 cases, and 0 is only in the first"),
        (science_fit(science.set_axis(science.index + 1)), "only in the first"),
        (science_fit(flipped), "responses of the case 7 differ"),
        (science_fit(gap), "9,675 responses and the other 9,674"),
        (science_fit(swapped), "responses of the case"),
        (science_fit(science[::-1].reset_index(drop=True)), "responses of the case"),
        (science_fit(weights="spon"), "same data"),
        (science, "needs a fit"),
    ]:
        with pytest.raises(ig.InputError, match=message):
            test(first, other)
    with pytest.raises(ig.InputError, match="discrete"):
        test(epilepsy_fit(), epilepsy_fit(family="gaussian"))
    with pytest.raises(ig.InputError, match="236 responses and the other 235"):
        test(epilepsy_fit(), epilepsy_fit("(1 | patient)", epilepsy[1:]))


@BOTH
def test_cases_in_another_order_or_fitter_are_aligned(test, science, science_fit):
    large, shuffled = science_fit(mean="age + gender"), science.sample(frac=1, random_state=0)
    long = ig.wide_to_long(science, items="q37:q45").sample(frac=1, random_state=0)
    expected = test(large, science_fit())
    for small in (science_fit(shuffled), ig.glmm("response ~ item + (1 | person)", long)):
        got = test(large, small)
        assert (got.statistic, got.pvalue) == pytest.approx(
            (expected.statistic, expected.pvalue), rel=1e-3
        )


@BOTH
def test_unlike_quadrature_is_warned_of_only_if_it_matters(test, verbagg, epilepsy_fit):
    laplace = ig.glmm("r2 ~ btype + (1 | id)", verbagg, n_quad=1)
    with pytest.warns(ig.AccuracyWarning, match="1 and 7 quadrature nodes"):
        test(laplace, ig.glmm("r2 ~ btype + mode + (1 | id)", verbagg, n_quad=7))
    assert test(epilepsy_fit(n_quad=7), epilepsy_fit("(1 | patient)", n_quad=21)).notes == ()


def test_nesting_is_confirmed_whatever_the_parameters_are_called(science_fit, epilepsy_fit):
    aggression = ig.datasets.load("verbal_aggression").iloc[:, :6]
    rsm, pcm, gpcm = (ig.irt(aggression, model=model) for model in ("rsm", "pcm", "gpcm"))
    for small, large, df in [
        (science_fit(), science_fit(model="2pl"), 8),
        (rsm, pcm, 5),
        (rsm, gpcm, 10),
        (epilepsy_fit("visit + (1 | patient)"), epilepsy_fit("factor(visit) + (1 | patient)"), 2),
        (epilepsy_fit("Age + (1 | patient)"), epilepsy_fit("zAge + visit + (visit | patient)"), 3),
    ]:
        assert ig.lr_test(small, large).df == df


def test_models_that_are_not_nested(science_fit):
    with pytest.warns(ig.DataWarning, match="could not be confirmed"):
        ig.lr_test(science_fit(mean="semester"), science_fit(mean="age + gender"))
    with pytest.warns(ig.DataWarning, match="could not be confirmed"):
        ig.vuong(science_fit(mean="age + gender"), science_fit(mean="semester"), nested=True)
    with pytest.raises(ig.InputError, match="lower log-likelihood"):
        ig.lr_test(science_fit(mean="gender"), science_fit(mean="age + semester"))
    with pytest.raises(ig.InputError, match="neither is nested.*vuong"):
        ig.lr_test(science_fit(mean="gender"), science_fit(mean="age"))


def test_the_same_names_under_another_link_are_not_nested(verbagg):
    small = ig.glmm("r2 ~ btype + (1 | id)", verbagg, link="probit", n_quad=5)
    with pytest.warns(ig.DataWarning, match="could not be confirmed"):
        ig.lr_test(small, ig.glmm("r2 ~ btype + situ + (1 | id)", verbagg, n_quad=5))
