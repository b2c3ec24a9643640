import numpy as np
import pandas as pd
import pytest

from irtglmm.errors import DataWarning, InputError
from irtglmm.tables.covariates import read_covariate


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([3.5, 1.0], "nominal"),
        (["b", "a", "c"], "nominal"),
        (pd.Categorical([1, 2, 3]), "nominal"),
        (pd.Categorical(["low", "high", "mid"], ["low", "mid", "high"], ordered=True), "ordinal"),
        (range(12), "ordinal"),
        (range(13), "continuous"),
        (pd.date_range("2020-01-01", periods=20), "continuous"),
    ],
)
def test_the_kind_follows_the_type(values, kind):
    covariate = read_covariate(values)
    assert covariate.kind == kind
    assert list(covariate.levels[covariate.codes]) == list(values)


def test_missing_values_and_subsets():
    covariate = read_covariate(pd.array([5, None, 1, 3, 5], "Int64"))
    assert (list(covariate.codes), covariate.n_missing) == ([2, -1, 0, 1, 2], 1)
    part = covariate.take(np.array([0, 1, 2]))
    assert (list(part.codes), list(part.levels)) == ([1, -1, 0], [1, 5])


@pytest.mark.parametrize(
    ("values", "kind", "message"),
    [
        ([1, 1, None], None, "'v' is constant"),
        ([1, 2, np.inf], None, "infinite"),
        (["a", "b", "c"], "ordinal", "no order"),
        ([*map(str, range(20)), "n/a"], None, "numbers and the text 'n/a'"),
        (range(201), "nominal", "201 groups"),
    ],
)
def test_bad_covariates(values, kind, message):
    with pytest.raises(InputError, match=message):
        read_covariate(pd.Series(values, name="v"), kind)


def test_groups_that_differ_only_in_spelling():
    with pytest.warns(DataWarning, match="'Female', 'female '"):
        read_covariate(["Female", "female ", "male"])
