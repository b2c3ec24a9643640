"""The jobs that are timed beside a peer. Each side returns its seconds and its answer."""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_softmax, logsumexp

import irtglmm as ig
from benchmarks.peers import Unavailable, in_r, python_peer, r_peer
from validation.npas import npas_sample
from validation.simulations.designs import responses

Side = Callable[[], tuple[float, Any]]
# By default the peer glmm may refit the model for a likelihood ratio test of each term.
NO_REFITS = {"anova_test": "Wald"}


class Job(NamedTuple):
    """`theirs` finds the peer and returns its side.

    The answers, after `judge` and outside the timing, may differ by `tolerance`.
    """

    peer: str
    ours: Side
    theirs: Callable[[], Side]
    tolerance: float
    rounds: int = 9
    judge: Callable[[Any], Any] = np.asarray


def timed(call: Callable[[], Any]) -> Side:
    """Make a call return its seconds too."""

    def side() -> tuple[float, Any]:
        start = time.perf_counter()
        answer = call()
        return time.perf_counter() - start, answer

    return side


def with_se(fit: ig.Fit) -> ig.Fit:
    """Take a fit's SEs."""
    fit.se()
    return fit


def dense_loglik(y: np.ndarray, intercept: Any, slope: Any) -> float:
    """The log-likelihood of binary items on 401 nodes, by plain NumPy."""
    z = np.linspace(-8, 8, 401)
    eta = np.asarray(intercept)[:, None] + np.outer(slope, z)
    joint = y @ eta - np.logaddexp(0, eta).sum(axis=0) + log_softmax(-(z**2) / 2)
    return float(logsumexp(joint, axis=1).sum())


def item_model(model: str) -> Job:
    """100,000 persons and 40 items.

    The peer's own log-likelihood carries the error of its quadrature, so both sets of estimates
    are judged by `dense_loglik`. The peer's "1PL" fixes the variance at 1, its true value here;
    that costs it half a chi-square on one degree of freedom.
    """
    rng = np.random.default_rng(1)
    y = responses(rng, rng.normal(size=100_000), 40, model).to_numpy()
    options = {"model": "2PL", "n_quadpts": 61, "se_method": "oakes"}
    options = options if model == "2pl" else {"model": "1PL"}

    def ours() -> Any:
        params = with_se(ig.irt(y, model=model)).params.to_numpy()
        return params[:40], params[40:] if model == "2pl" else np.sqrt(params[40:])

    def theirs() -> Side:
        fit = python_peer("mirt").fit_mirt

        def call() -> Any:
            found = fit(y, **options).model.parameters
            return -found["discrimination"] * found["difficulty"], found["discrimination"]

        return timed(call)

    tolerance = 0.1 if model == "2pl" else 3.3  # half the 99% point of that chi-square
    return Job("mirt", timed(ours), theirs, tolerance, 3, lambda answer: dense_loglik(y, *answer))


def mixed(formula: str, data: pd.DataFrame, family: str, n_quad: int, **options: Any) -> Job:
    """One mixed model. `options` go to the peer."""

    def theirs() -> Side:
        fit = python_peer("glmm").fit
        factors = [name for name in ("person", "patient", "id", "item") if name in data]
        table = data.astype(dict.fromkeys(factors, str))

        def call() -> float:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return fit(table, formula, family, nagq=n_quad, **options).loglik

        return timed(call)

    ours = timed(lambda: with_se(ig.glmm(formula, data, family, n_quad=n_quad)).loglik)
    return Job("glmm", ours, theirs, 0.001)


def npas() -> Job:
    """500 persons and 26 items, each with its own effect of extraversion."""
    if not os.environ.get("IRTGLMM_NPAS"):
        raise Unavailable("needs IRTGLMM_NPAS to name the NPAS file")
    long = ig.wide_to_long(npas_sample(ig.datasets.load_npas()), items="Q1:Q26")
    return mixed("response ~ 0 + item * ext + (1 | person)", long, "binomial", 11)


def epilepsy(n_quad: int, **options: Any) -> Job:
    """Correlated intercepts and slopes."""
    formula = "count ~ zBase * Trt * visit + (visit | patient)"
    return mixed(formula, ig.datasets.load("epilepsy"), "poisson", n_quad, **options)


def sleep() -> Job:
    """A Gaussian model of 180 rows, where only overhead counts."""
    data = ig.datasets.load("sleepstudy").rename(columns={"Subject": "id"})
    return mixed("Reaction ~ Days + (Days | id)", data, "gaussian", 1, reml=False, **NO_REFITS)


def verbal_aggression() -> Job:
    """Persons crossed with items."""
    data = ig.datasets.load("verbagg").assign(y=lambda d: (d["r2"] == "Y").astype(int))
    formula = "y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)"
    return mixed(formula, data, "binomial", 1)


def spisa_tree() -> Job:
    """The two likelihoods differ in kind, so the answer is the sizes of the nodes at depth 2."""
    spisa = ig.datasets.load("spisa")

    def ours() -> list[int]:
        fit = ig.rasch(spisa, items="q01:q45")
        tree = ig.tree(fit, ["age", "gender", "semester", "elite", "spon"], progress=False)
        return tree.nodes.query("depth == 2")["n"].tolist()

    def theirs() -> Side:
        r_peer("psychotree")
        return partial(in_r, "tree", spisa)

    return Job("psychotree", timed(ours), theirs, 0)


def spisa_vuong() -> Job:
    """Three Laplace fits and two Vuong tests, against the peer's three fits alone."""
    wide = ig.datasets.load("spisa").loc[:, "q37":]
    long = ig.wide_to_long(wide.assign(agecent=wide["age"] - wide["age"].mean()), items="q37:q45")

    def ours() -> list[float]:
        first, second, plain = fits = [
            ig.glmm(f"response ~ 0 + item {terms} + (1 | person)", long, n_quad=1)
            for terms in ("+ agecent + gender", "+ semester + elite", "")
        ]
        ig.vuong(first, second)
        ig.vuong(second, plain, nested=True)
        return [with_se(fit).loglik for fit in fits]

    def theirs() -> Side:
        r_peer("lme4")
        return partial(in_r, "glmer", long)

    return Job("lme4", timed(ours), theirs, 0.01, rounds=1)


JOBS: dict[str, Callable[[], Job]] = {
    "Rasch, 100,000 x 40": partial(item_model, "rasch"),
    "2PL, 100,000 x 40": partial(item_model, "2pl"),
    "NPAS item * ext": npas,
    "Epilepsy": partial(epilepsy, 11),
    "Epilepsy, peer without refits": partial(epilepsy, 11, **NO_REFITS),
    "Epilepsy by Laplace, peer without refits": partial(epilepsy, 1, **NO_REFITS),
    "Sleep study, peer without refits": sleep,
    "Verbal aggression": verbal_aggression,
    "SPISA tree": spisa_tree,
    "SPISA fits and Vuong tests": spisa_vuong,
}
