"""Covariances, weights and intervals against their definitions and against resampling."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import irtglmm as ig


@pytest.fixture(scope="module")
def data(answers):
    rng = np.random.default_rng(1)
    return answers(n=400, items=5).assign(school=np.arange(400) % 40, w=rng.uniform(0.2, 3, 400))


@pytest.fixture(scope="module")
def fit(data):
    return ig.rasch(data, "q*")


@pytest.mark.parametrize("ranpar", ["var", "sd", "theta"])
def test_covariances_by_definition(fit, data, ranpar):
    scores, bread = fit.scores(ranpar), np.linalg.inv(-fit.hessian(ranpar))
    meat, totals = (scores.T @ scores).to_numpy(), scores.groupby(data["school"]).sum().to_numpy()
    assert_allclose(fit.vcov(ranpar=ranpar), bread, atol=1e-7)
    assert_allclose(fit.vcov("opg", ranpar), np.linalg.inv(meat), atol=1e-7)
    assert_allclose(fit.vcov("robust", ranpar), bread @ meat @ bread, atol=1e-7)
    clustered = bread @ totals.T @ totals @ bread * 40 / 39
    assert_allclose(fit.vcov(ranpar=ranpar, cluster="school"), clustered, atol=1e-7)


def test_clusters_undo_copied_persons(fit, data):
    copied = ig.rasch(pd.concat([data] * 3).reset_index(), "q*")
    assert_allclose(copied.se() * 3**0.5, fit.se(), rtol=1e-5)
    assert_allclose(copied.vcov(cluster="index"), fit.vcov("robust") * 400 / 399, rtol=1e-4)


def test_sampling_weights_against_the_jackknife(data):
    options = {"items": "q*", "weight_type": "sampling"}
    fit = ig.rasch(data, weights="w", **options)
    without = [ig.rasch(data[data["school"] != k], weights="w", **options) for k in range(40)]
    jackknife = np.sqrt(39 * np.var([other.params for other in without], axis=0))
    assert_allclose(fit.se(cluster="school"), jackknife, rtol=0.04)
    assert_allclose(fit.se(cluster=np.arange(400)), fit.se() * (400 / 399) ** 0.5)
    assert_frame_equal(fit.vcov(), ig.rasch(data, weights=1e3 * data["w"], **options).vcov())
    assert fit.n_cases == 400
    assert "robust SEs" in repr(fit)
    with pytest.raises(ig.InputError, match="Sampling weights call for the 'robust'"):
        fit.se("model")


def test_the_two_kinds_of_weight_differ_in_their_ses_only(fit, data):
    counted = ig.rasch(data, "q*", weights=np.full(400, 4))
    sampled = ig.rasch(data, "q*", weights=np.full(400, 4), weight_type="sampling")
    assert_allclose(counted.params, sampled.params, atol=1e-5)
    assert_allclose([2 * counted.se("robust"), sampled.se()], [fit.se("robust")] * 2, rtol=1e-5)
    assert counted.case_loglik().sum() == pytest.approx(4 * fit.loglik)


def test_intervals(fit):
    limits, half = fit.confint(0.9), 1.6448536 * fit.se()
    assert_allclose(limits.loc["q1"], fit.params["q1"] + half["q1"] * np.array([-1, 1]))
    assert np.log(limits.loc["var"]).diff()["upper"] == pytest.approx(
        2 * half["var"] / fit.params["var"]
    )
    assert_allclose(fit.confint(0.9, ranpar="sd").loc["sd"] ** 2, limits.loc["var"])


def test_intervals_cover_the_truth(fit):
    limits = np.array([ig.rasch(fit.simulate(seed)).confint() for seed in range(150)])
    truth = fit.params.to_numpy()
    assert 0.925 < ((limits[..., 0] < truth) & (truth < limits[..., 1])).mean() < 0.975


def test_a_series_is_matched_by_id(fit, data):
    assert_frame_equal(fit.vcov(cluster=data["school"][::-1]), fit.vcov(cluster="school"))


def test_few_clusters_warn(fit, data):
    with pytest.warns(ig.AccuracyWarning, match="only 4 clusters"):
        fit.se(cluster=data["school"] % 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.se("sandwich"), "no cov_type 'sandwich'"),
        (lambda fit: fit.scores("log"), "no ranpar 'log'"),
        (lambda fit: fit.se("opg", cluster="school"), "Clusters call for"),
        (lambda fit: fit.se(cluster="schol"), "Did you mean 'school'"),
        (lambda fit: fit.se(cluster=np.ones(400)), "the one value 1"),
        (lambda fit: fit.se(cluster=[None, *range(399)]), "missing for 1 case"),
        (lambda fit: fit.se(cluster=[1, 2]), "2 values, but there are 400"),
        (lambda fit: fit.se(cluster=pd.Series(range(399))), "no entry for 399"),
        (lambda fit: fit.confint(95), "level must lie"),
        (lambda fit: fit.predict(scale="logit"), "no scale 'logit'"),
        (lambda fit: fit.simulate("a"), "seed must be"),
    ],
)
def test_bad_arguments(fit, call, message):
    with pytest.raises(ig.InputError, match=message):
        call(fit)


def test_results_are_frozen_and_pickle(fit):
    summary = fit.summary("robust")
    for result in (fit, summary):
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.notes = ()
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    for table in (summary.table, fit.params):
        table.iloc[:] = 0
    assert_allclose(summary.table[["estimate", "se"]], np.c_[fit.params, fit.se("robust")])
    assert fit.params.all()


def test_jupyter_gets_a_table_in_which_names_stay_text(answers):
    with pytest.warns(ig.DataWarning):
        fit = ig.rasch(answers().assign(q6=1).add_prefix("<i>"))
    html = fit._repr_html_()
    assert html.count("<table") == 1
    assert f"<td>{fit.params.iloc[0]:.3f}</td>" in html
    assert "<i>" not in html
    assert html.count("&lt;i&gt;") == 6
