"""The paper's analysis of the NPAS: on the real data, and on a simulated set of their shape."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import irtglmm as ig
from irtglmm.datasets import _cache_directory
from irtglmm.errors import InputError
from validation import drawing
from validation.checks import Check, Section, Tolerance, each

ITEMS = [f"Q{j}" for j in range(1, 27)]
PLANTED_CUTS = (2.5, 4.5)


def npas_sample(raw: pd.DataFrame, n: int = 500) -> pd.DataFrame:
    """Take the first respondents who answered every item and both extraversion questions.

    Parameters
    ----------
    raw : pandas.DataFrame
        The table from `irtglmm.datasets.load_npas`, in which 0 is a missing answer.
    n : int
        The number of respondents.

    Returns
    -------
    pandas.DataFrame
        ``Q1`` to ``Q26``, scored 1 for an answer of 4 or 5 and 0 otherwise, and extraversion
        ``ext = (TIPI1 + 8 - TIPI6) / 2``.
    """
    complete = raw[(raw[[*ITEMS, "TIPI1", "TIPI6"]] > 0).all(axis=1)]
    if len(complete) < n:
        raise InputError(f"The NPAS table has {len(complete):,} complete rows; {n:,} are needed.")
    sample = complete.head(n).reset_index(drop=True)
    scored = (sample[ITEMS] >= 4).astype("int64")
    return scored.assign(ext=(sample["TIPI1"] + 8 - sample["TIPI6"]) / 2)


def real(folder: Path, download: bool) -> Section:
    """Check the real data if they are at hand or may be downloaded; otherwise say so."""
    title = "NPAS: items along extraversion"
    if not (
        download or os.environ.get("IRTGLMM_NPAS") or (_cache_directory() / "npas.zip").exists()
    ):
        remark = "NOT RUN: the NPAS file is not here. Set IRTGLMM_NPAS to it, or pass --download."
        return Section(title, [], remark)
    test, interaction = _analyse(npas_sample(ig.datasets.load_npas()))
    drawing.process(test, "NPAS: the 26 items", folder / "npas-process.png")
    reason = "The paper could not get glmer to converge on this model (1 is yes, 0 is no)."
    checks = [
        Check("maxLMo", "", test.statistic, Tolerance(0.005, "relative"), "124.323"),
        Check("p", "significant", test.pvalue, Tolerance(0.01, "relative"), "1.035e-13"),
        Check("item * ext: converged", "0", interaction.converged, Tolerance(0), "1", reason),
        Check("item * ext: log-likelihood", "", interaction.loglik, Tolerance(0.001), "-7499.463"),
    ]
    remark = "The paper's 500 respondents are not known; these are the first 500 complete rows."
    return Section(title, checks, remark)


def simulated(folder: Path) -> Section:
    """Run the same analysis on simulated answers, and look for the planted cut points."""
    test, interaction = _analyse(npas_sample(simulate_npas(seed=1)))
    drawing.process(test, "SIMULATED NPAS: the 26 items", folder / "npas-simulated-process.png")
    planted = " ".join(map(str, PLANTED_CUTS))
    found = zip(("lower", "upper"), highest_peaks(test.path), strict=True)
    checks = [
        Check("simulated: p, under 0.05", "", test.pvalue, Tolerance(0.05), "0"),
        *each("simulated: cut point,", found, Tolerance(0), reference=planted),
        Check("simulated: item * ext converged", "", interaction.converged, Tolerance(0), "1"),
    ]
    remark = "These answers are simulated. Eight items change at each of the planted cut points."
    return Section("SIMULATED data of the shape of the NPAS", checks, remark)


def simulate_npas(seed: int, n: int = 700) -> pd.DataFrame:
    """Draw a table like that of `load_npas`, in which items shift by a logit at each cut."""
    rng = np.random.default_rng(seed)
    outgoing = rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 2))
    tipi = np.clip(np.round(3.6 + 1.6 * outgoing), 1, 7).astype(int)
    ext = tipi.mean(axis=1, keepdims=True)
    logit = rng.uniform(0, 1.5, len(ITEMS)) - 0.16 * ext + 0.8 * rng.normal(size=(n, 1))
    for k, cut in enumerate(PLANTED_CUTS):
        logit[:, 8 * k : 8 * k + 8] += ((ext > cut) - 0.5) * np.resize([1.0, -1.0], 8)
    answers = 1 + np.digitize(logit + rng.logistic(size=logit.shape), [-2, -1, 0, 1.5])
    answers[rng.random(answers.shape) < 0.005] = 0
    return pd.DataFrame(answers, columns=ITEMS).assign(TIPI1=tipi[:, 0], TIPI6=8 - tipi[:, 1])


def highest_peaks(path: pd.Series) -> list[float]:
    """The places of a path's two highest local maxima, in order; NaN for one that it lacks."""
    peaks = path[(path > path.shift(1, fill_value=0)) & (path > path.shift(-1, fill_value=0))]
    return [*sorted(peaks.nlargest(2).index), np.nan][:2]


def _analyse(wide: pd.DataFrame) -> tuple[Any, Any]:
    """Test the items of the main-effects model along extraversion, and fit the interaction."""
    long = ig.wide_to_long(wide, items=ITEMS)
    main = ig.glmm("response ~ 0 + item + ext + (1 | person)", long)
    test = ig.fluctuation_test(main, "ext", params=range(len(ITEMS)), functional="maxLMo")
    return test, ig.glmm("response ~ 0 + item * ext + (1 | person)", long)
