"""Fits against exact maximum likelihood, lme4 and glmmTMB."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import irtglmm as ig
from validation.npas import npas_sample

FOLDER = Path(__file__).parents[1] / "reference"
EXACT, PEERS, MIXED = (
    json.loads((FOLDER / f"{name}.json").read_text())
    for name in ("exact", "r_peers", "mixed_peers")
)
CBPP = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"


def table(name):
    data = ig.datasets.load(name)
    if name == "lsat7":
        return ig.wide_to_long(data)
    if name == "spisa":
        data["agecent"] = data["age"] - data["age"].mean()
        return ig.wide_to_long(data, items="q37:q45")
    if name == "verbagg":
        return data.assign(y=1 * (data["r2"] == "Y"), r2=data["r2"] == "Y")
    if name == "sleepstudy":
        return data.assign(half=data["Days"] >= 5)
    return data.assign(half=data["visit"] >= 3) if name == "epilepsy" else data


@pytest.mark.parametrize(
    ("case", "data", "formula", "options"),
    [
        ("lsat7_rasch", "lsat7", "response ~ 0 + item + (1 | person)", {}),
        ("spisa_m1", "spisa", "response ~ 0 + item + agecent + gender + (1 | person)", {}),
        ("spisa_m2", "spisa", "response ~ 0 + item + semester + elite + (1 | person)", {}),
        ("spisa_m3", "spisa", "response ~ 0 + item + (1 | person)", {}),
        ("verbagg_lltm", "verbagg", "y ~ Anger + Gender + btype + situ + mode + (1 | id)", {}),
        ("cbpp_logit", "cbpp", CBPP, {}),
        ("cbpp_probit", "cbpp", CBPP, {"link": "probit"}),
        ("epilepsy", "epilepsy", PEERS["laplace"]["epilepsy"]["formula"], {"family": "poisson"}),
    ],
)
def test_default_settings_reach_exact_maximum_likelihood(case, data, formula, options):
    assert_exact(ig.glmm(formula, table(data), **options), EXACT[case])


@pytest.mark.parametrize(("case", "sign"), [("npas_main_effects", "+"), ("npas_interaction", "*")])
def test_npas(case, sign):
    raw = ig.datasets.load_npas(private("IRTGLMM_NPAS"))
    long = ig.wide_to_long(npas_sample(raw), items="Q1:Q26")
    assert_exact(ig.glmm(f"response ~ 0 + item {sign} ext + (1 | person)", long), EXACT[case])


def test_toenail():
    data = pd.read_csv(private("IRTGLMM_TOENAIL"))
    data["y"] = data["outcome"] == "moderate or severe"
    assert_exact(ig.glmm("y ~ treatment * time + (1 | patientID)", data), EXACT["toenail"])


def private(variable):
    return os.environ.get(variable) or pytest.skip(f"These data are not shipped: set {variable}.")


def assert_exact(fit, exact):
    assert fit.converged
    assert fit.loglik == pytest.approx(exact["loglik"], abs=1e-4)
    assert_allclose((fit.params - exact["estimate"]) / exact["se"], 0, atol=1e-3)
    assert_allclose(fit.se(), exact["se"], rtol=1e-3)
    assert_allclose(fit.se("robust"), exact["robust_se"], rtol=1e-3)


def test_lsat7_scores():
    fit = ig.glmm("response ~ 0 + item + (1 | person)", table("lsat7"))
    patterns = ig.datasets.load("lsat7").astype(str).sum(axis=1)
    expected = [EXACT["lsat7_rasch"]["scores_by_pattern"][pattern] for pattern in patterns]
    assert_allclose(fit.scores(), expected, atol=2e-6)


def test_epilepsy_log_likelihood_by_nodes_at_the_laplace_fit():
    formula = PEERS["laplace"]["epilepsy"]["formula"]
    fit = ig.glmm(formula, table("epilepsy"), "poisson", n_quad=1)
    assert list(fit.params.index) == EXACT["epilepsy"]["names"]
    printed = [-658.825, -658.963, -658.898, -658.739, -658.742, -658.741]
    assert_allclose([fit.case_loglik(k).sum() for k in range(1, 7)], printed, atol=1e-3)


@pytest.mark.parametrize(
    ("peer", "data", "family"),
    [
        *((PEERS["laplace"][f"spisa_m{j}"], "spisa", "binomial") for j in (1, 2, 3)),
        (PEERS["laplace"]["epilepsy"], "epilepsy", "poisson"),
        (PEERS["laplace"]["cbpp"], "cbpp", "binomial"),
        (PEERS["laplace"]["verbagg_crossed"], "verbagg", "binomial"),
        (PEERS["gaussian_ml"]["sleepstudy"], "sleepstudy", "gaussian"),
    ],
)
def test_laplace_against_lme4(peer, data, family):
    fit = ig.glmm(peer["formula"], table(data), family, n_quad=1)
    expected = [*peer["fixed"].values(), *(entry["vcov"] for entry in peer["random"])]
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-4)
    assert_allclose((fit.params - expected) / fit.se(), 0, atol=5e-3)
    assert_allclose(fit.se().iloc[: len(peer["se"])], peer["se"], rtol=5e-3)


@pytest.mark.parametrize("name", MIXED["models"])
def test_nested_and_dispersion_models_against_lme4_and_glmmtmb(name):
    peer = MIXED["models"][name]
    fit = ig.glmm(peer["formula"], table(peer["data"]), peer["family"], peer["link"], n_quad=1)
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-4)
    assert_allclose((fit.params - peer["estimate"]) / fit.se(), 0, atol=5e-3)
    if "se" in peer:
        assert_allclose(fit.se().iloc[: len(peer["se"])], peer["se"], rtol=2e-3)
    else:
        modes = peer["modes"]
        effects = fit.random_effects(modes["group"]).loc[modes["level"]]
        assert_allclose(effects, np.transpose([modes["mode"], modes["variance"]]), rtol=2e-3)
