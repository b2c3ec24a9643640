"""Item models against dense quadrature with automatic differentiation, and against mirt."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtglmm as ig


def test_lsat7_scores_by_pattern(exact):
    wide = ig.datasets.load("lsat7")
    patterns = wide.astype(str).agg("".join, axis=1)
    expected = [exact["lsat7_rasch"]["scores_by_pattern"][pattern] for pattern in patterns]
    assert_allclose(ig.rasch(wide).scores(), expected, atol=1e-6)


@pytest.mark.parametrize(
    "case",
    [
        "lsat7_rasch",
        "lsat7_2pl",
        *(f"verbal_aggression_{m}" for m in ("pcm", "rsm", "gpcm", "grm")),
    ],
)
def test_mirt(case, r_peers):
    peer, (name, _, model) = r_peers["mirt"][case], case.rpartition("_")
    fit = ig.irt(ig.datasets.load(name), "item*" if name == "lsat7" else "S*", model)
    assert fit.converged
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-3)
    assert len(fit.params) == peer["n_params"]
    assert_allclose(fit.persons()["eap"][:5], peer["eap_first_5"], atol=1e-3)
    expected = {"var": peer["variance"]} if "var" in fit.params else {}
    for row in peer["items"]:
        item = row["_row"]
        if "var" not in fit.params:
            expected[f"slope:{item}"] = row["a1"]
        if "d" in row:
            expected[item] = row["d"]
        elif model == "rsm":
            expected[item] = row["c"] - (row["b1"] + row["b2"]) / 2
            expected["step:1"] = (row["b2"] - row["b1"]) / 2
        else:
            expected[f"{item}:1"] = row["d1"]
            expected[f"{item}:2"] = row["d2"] - (0 if model == "grm" else row["d1"])
    names = list(expected)
    assert np.abs((fit.params[names] - list(expected.values())) / fit.se()[names]).max() < 0.02
