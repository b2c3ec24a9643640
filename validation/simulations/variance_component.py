"""How often the score test of an omitted random slope rejects, without and with one."""

import numpy as np
import pandas as pd
from scipy.special import expit

import irtglmm as ig

DESIGNS = [
    {"family": "binomial", "clusters": 60, "rows": 8, "covariates": 0, "slope_sd": 0.0},
    {"family": "binomial", "clusters": 200, "rows": 6, "covariates": 0, "slope_sd": 0.0},
    {"family": "binomial", "clusters": 100, "rows": 8, "covariates": 4, "slope_sd": 0.0},
    {"family": "poisson", "clusters": 30, "rows": 5, "covariates": 0, "slope_sd": 0.0},
    {"family": "poisson", "clusters": 100, "rows": 5, "covariates": 0, "slope_sd": 0.0},
    {"family": "gaussian", "clusters": 20, "rows": 10, "covariates": 0, "slope_sd": 0.0},
    {"family": "gaussian", "clusters": 100, "rows": 5, "covariates": 4, "slope_sd": 0.0},
    {"family": "binomial", "clusters": 100, "rows": 8, "covariates": 0, "slope_sd": 0.6},
    {"family": "poisson", "clusters": 100, "rows": 5, "covariates": 0, "slope_sd": 0.2},
]


def simulate(
    rng: np.random.Generator,
    family: str,
    clusters: int,
    rows: int,
    covariates: int,
    slope_sd: float,
) -> tuple[str, pd.DataFrame, str]:
    """Draw a random-intercept model. Each covariate is a person's, and may moderate the slope."""
    person = np.repeat(np.arange(clusters), rows)
    x = rng.normal(size=len(person))
    intercept = rng.normal(0.3, 0.5 if family == "poisson" else 0.8, clusters)
    eta = intercept[person] + rng.normal(0.4, slope_sd, clusters)[person] * x
    if family == "binomial":
        y = rng.binomial(1, expit(eta))
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)
    traits = {f"w{j}": rng.normal(size=clusters)[person] for j in range(covariates)}
    formula = " + ".join(["y ~ x", *(f"x:{name}" for name in traits), "(1 | person)"])
    return formula, pd.DataFrame({"person": person, "x": x, "y": y, **traits}), family


def analyse(drawn: tuple[str, pd.DataFrame, str]) -> ig.TestResult:
    """Fit the model without the random slope, and test for it."""
    formula, data, family = drawn
    return ig.score_test(ig.glmm(formula, data, family=family), add="(0 + x | person)")


def run(n_runs: int = 2000, n_jobs: int = 1) -> pd.DataFrame:
    """Return the rejection rate at the 5% level in each design; slope_sd 0 is the null."""
    study = ig.power_study(simulate, analyse, n_runs, conditions=DESIGNS, seed=1, n_jobs=n_jobs)
    return study.table.drop(columns="outcome")
