"""Every kind of table gives the fit of the plain one."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import irtglmm as ig
from irtglmm.tables.frames import as_frame, select_items

ITEMS = [f"q{j}" for j in range(1, 7)]


def typed(item, text, number):
    types = dict.fromkeys(ITEMS, item) | {"g": text, "x": number}
    return lambda data: data.astype(dict.fromkeys(ITEMS, "Int64")).astype(types)


KINDS = {
    "nullable": typed("Int8", "string", "Float64"),
    "boolean": typed("boolean", "string", "Float64"),
    "categorical": typed("category", "category", float),
    "arrow": typed("int64[pyarrow]", pd.ArrowDtype(pa.string()), "double[pyarrow]"),
    "arrow boolean": typed("bool[pyarrow]", "string[pyarrow]", "double[pyarrow]"),
    "objects": typed(object, object, object),
    "sparse": lambda data: data.astype(dict.fromkeys(ITEMS, "Sparse[float]")),
    "polars": pl.from_pandas,
    "polars types": lambda data: pl.from_pandas(data).cast(
        {"q1": pl.Boolean, "q2": pl.UInt8, "g": pl.Enum(["a", "b"])}
    ),
    "arrow table": pa.Table.from_pandas,
    "mapping": lambda data: data.to_dict("list"),
}


@pytest.mark.filterwarnings("ignore:Recoded False as 0")
@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_table(kind, answers):
    rng = np.random.default_rng(1)
    data = answers(missing=0.1).assign(g=rng.choice(["a", "b"], 300), x=rng.normal(size=300))
    table = KINDS[kind](data)
    fit, expected = (ig.rasch(d, mean="g + x") for d in (table, data))
    assert_frame_equal(fit.scores(), expected.scores())
    assert_frame_equal(fit.persons(table), expected.persons())
    if isinstance(table, pd.DataFrame):
        assert_frame_equal(table, KINDS[kind](data))


@pytest.mark.parametrize(
    "convert", [np.asarray, np.asfortranarray, np.ma.masked_invalid, np.ndarray.tolist]
)
def test_arrays(convert, answers):
    wide = answers(missing=0.1)
    fit = ig.rasch(convert(wide.to_numpy()))
    assert list(fit.items().index) == [f"item{j}" for j in range(1, 7)]
    assert_allclose(fit.persons(wide.to_numpy()[:4]), ig.rasch(wide).persons()[:4], atol=1e-8)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("answers.csv", "read_table"),
        (np.zeros(4), r"shape \(4,\)"),
        ([[0, 1], [1]], "differ in length"),
        ({"a": [0], "b": [0, 1]}, "do not make a table"),
        (pd.DataFrame(), "no rows"),
        (pd.DataFrame([[0, 1]], columns=["a", "a"]), "More than one column is called 'a'"),
        (pd.DataFrame({("a", "b"): [0]}), "2 levels"),
        (pl.LazyFrame({"a": [0]}), "collect"),
    ],
)
def test_what_is_not_a_table(data, message):
    with pytest.raises(ig.InputError, match=message):
        as_frame(data)


@pytest.mark.parametrize(
    ("items", "expected"),
    [
        ("q2:q4", ["q2", "q3", "q4"]),
        ("q[15]", ["q1", "q5"]),
        ("q6, q1:q2", ["q6", "q1", "q2"]),
        (["q3", 0], ["q3", "q1"]),
    ],
)
def test_selecting_items(items, expected, answers):
    assert select_items(answers(), items) == expected


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ("q4:q2", "comes first"),
        ("x*", "No column matches"),
        ("Q1", "Did you mean 'q1'"),
        (["q1", "q1:q2"], "'q1' twice"),
        ([], "empty"),
    ],
)
def test_bad_selections(items, message, answers):
    with pytest.raises(ig.InputError, match=message):
        select_items(answers(), items)


@pytest.mark.parametrize("kind", ["Int64", "int64[pyarrow]", object, "polars"])
def test_long_ids_beside_a_missing_one_do_not_merge(kind):
    ids = [2**60, 2**60 + 1, None]
    table = pl.DataFrame({"id": ids}) if kind == "polars" else {"id": pd.Series(ids, dtype=kind)}
    assert as_frame(table)["id"].dropna().tolist() == ids[:2]
