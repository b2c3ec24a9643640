"""The paper's analyses of LSAT7, SPISA and the epilepsy trial.

A printed figure is given with the paper's digits. References are from dense quadrature with
automatic differentiation (tests/reference/exact.json) or from lme4.
"""

from pathlib import Path

import pandas as pd

import irtglmm as ig
from validation import drawing
from validation.checks import Check, Section, Tolerance, each

EXACT = Tolerance(0.005, "relative")
LAST_DIGIT = Tolerance(0.001)
SAME_ORDER = Tolerance(3, "factor")

_CHAIN_RULE = (
    "merDeriv carries its Hessian to the variance scale with 1 / (2 sqrt(sd)) where the chain rule "
    "gives 1 / (2 sd) (erratum 1)."
)
_ONE_NODE = "After a Laplace fit its scores are taken at one node, and do not sum to 0 (erratum 2)."


def lsat7(folder: Path) -> Section:
    """Scores from both fitters, and model and robust SEs."""
    wide = ig.datasets.load("lsat7")
    formula, long = "response ~ 0 + item + (1 | person)", ig.wide_to_long(wide)
    five, full, grid = ig.glmm(formula, long, n_quad=5), ig.glmm(formula, long), ig.rasch(wide)
    drawing.scores(full.scores(), grid.scores(), folder / "lsat7-scores.png")
    apart = abs(full.scores().to_numpy() - grid.scores().to_numpy()).max()
    model, robust = (five.se(kind).iloc[:5].items() for kind in ("model", "robust"))
    variance = [(kind, full.se(kind).iloc[-1]) for kind in ("model", "robust")]
    reason = f"{_CHAIN_RULE} Its 5 nodes are also too few for the variance."
    close = Tolerance(0.0002)
    checks = [
        Check("scores, glmm against rasch: largest gap", "a figure", apart, Tolerance(1e-5), "0"),
        *each("SE, 5 nodes:", model, close, ".1004 .0811 .0913 .0787 .1037"),
        *each("robust SE, 5 nodes:", robust, close, ".0996 .0814 .0898 .0785 .1058"),
        *each("SE of the variance:", variance, EXACT, ".1300 .1311", ".13135 .13276", reason),
    ]
    return Section("LSAT7: the Rasch model as a GLMM", checks)


def spisa() -> Section:
    """Vuong tests of two sets of covariates, and of the second against none."""
    wide = ig.datasets.load("spisa").assign(agecent=lambda d: d["age"] - d["age"].mean())
    long = ig.wide_to_long(wide, items="q37:q45")

    def tests(n_quad: int | None) -> tuple:
        first, second, plain = (
            ig.glmm(f"response ~ 0 + item {terms} + (1 | person)", long, n_quad=n_quad)
            for terms in ("+ agecent + gender", "+ semester + elite", "")
        )
        apart, nested = ig.vuong(first, second), ig.vuong(second, plain, nested=True)
        tails = {
            "variance": apart.variance_pvalue,
            "nested variance": nested.variance_pvalue,
            "nested LR": nested.pvalue,
        }
        return apart, nested, tails.items()

    (apart, nested, laplace), full = tests(1), tests(None)[2]
    printed, exact = "6.25e-07 .000109 9.08e-05", "1.234e-06 .0001486 .0001084"
    reason = f"The weights of these chi-squares come from the Hessian and the scores. {_CHAIN_RULE}"
    checks = [
        Check("Laplace: omega2", ".033", apart.omega2, LAST_DIGIT),
        Check("Laplace: z", "-0.356", apart.statistic, Tolerance(0.002)),
        Check("Laplace: p, the first fits better", ".639", apart.pvalue, LAST_DIGIT),
        Check("Laplace: p, the second fits better", ".361", apart.pvalue_second, LAST_DIGIT),
        Check("Laplace: nested omega2", ".017", nested.omega2, LAST_DIGIT),
        Check("Laplace: nested LR", "18.680", nested.statistic, Tolerance(0.005)),
        *each("Laplace: p,", laplace, SAME_ORDER, printed),
        *each("full accuracy: p,", full, EXACT, printed, exact, f"{reason} {_ONE_NODE}"),
    ]
    return Section("SPISA science items: Vuong tests", checks)


def epilepsy(folder: Path) -> Section:
    """A Poisson model with random slopes: SEs, quadrature, and the treatment effect along age."""
    formula, data = "count ~ zBase * Trt * visit + (visit | patient)", ig.datasets.load("epilepsy")
    laplace, full = (ig.glmm(formula, data, "poisson", n_quad=n_quad) for n_quad in (1, None))
    nodes = range(1, 11)
    loglik = pd.Series({k: laplace.case_loglik(k).sum() for k in nodes})
    gradient = pd.Series({k: laplace.scores(n_quad=k)["Intercept"].sum() for k in nodes})
    drawing.stability(loglik, gradient * laplace.se()["Intercept"], folder / "epilepsy-nodes.png")
    test = ig.fluctuation_test(full, "Age", params="Trt", functional="maxLMo")
    drawing.process(test, "Epilepsy: the treatment effect", folder / "epilepsy-process.png")
    by_nodes = ("-658.825", "-658.963", "-658.898", "-658.739", "-658.742", "-658.741")
    checks = [
        *each(
            "SE, Laplace:",
            laplace.se().iloc[:8].items(),
            Tolerance(0.0003),
            ".1575 .1465 .2194 .0468 .1914 .0404 .0656 .0518",
            ".15849 .14693 .22067 .04721 .19194 .04064 .06613 .05198",
            "The printed SEs are glmer's at its defaults, where the search for the modes stops "
            "early. The reference is glmer with tolPwrss = 1e-12, up to 0.0013 larger.",
        ),
        *each(
            "robust SE:",
            full.se("robust").iloc[:8].items(),
            EXACT,
            ".2464 .1588 .2301 .0771 .1554 .0452 .0679 .0412",
            ".17192 .13143 .22846 .05374 .14925 .03740 .06855 .03972",
            f"{_CHAIN_RULE} It has a further fault for covariances. Robust SEs of fixed effects "
            "cannot depend on that scale, yet its intercept has .2464 on var and .1668 on theta.",
        ),
        *(
            Check(f"log-likelihood, n_quad={k}", "a figure", loglik[k], LAST_DIGIT, reference)
            for k, reference in enumerate(by_nodes, 1)
        ),
        Check("Trt along Age: maxLMo", "", test.statistic, EXACT, "2.8344"),
        Check("Trt along Age: p", "not significant", test.pvalue, EXACT, ".5894"),
    ]
    return Section("Epilepsy: a Poisson GLMM", checks)
