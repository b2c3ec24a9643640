import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from irtglmm import datasets
from irtglmm.errors import DataWarning, InputError
from irtglmm.tables.reshape import long_to_wide, wide_to_long

ITEMS = ["q2", "q10", "q1"]


@pytest.fixture
def wide():
    return pd.DataFrame(
        {
            "group": pd.Categorical(["m", None, "f"], ["m", "f", "x"]),
            "q2": [1, 0, 1],
            "code": ["09", "10", "02"],
            "q10": [np.nan, 1, 0],
            "q1": [True, False, True],
            "age": [30, 41, 30],
        }
    )


def test_long_form(wide):
    before = wide.copy()
    long = wide_to_long(wide, ITEMS, id="code")
    assert list(long) == ["person", "item", "response", "group", "age"]
    assert long["person"].tolist() == ["09"] * 3 + ["10"] * 3 + ["02"] * 3
    assert long["item"].tolist() == ITEMS * 3
    assert list(long["item"].cat.categories) == ITEMS
    np.testing.assert_array_equal(long["response"], [1, np.nan, 1, 0, 1, 0, 1, 0, 1])
    assert long["age"].tolist() == [30] * 3 + [41] * 3 + [30] * 3
    assert_frame_equal(wide, before)
    assert wide.attrs == {}


@pytest.mark.parametrize(
    "retype",
    [
        lambda w: w,
        lambda w: w.convert_dtypes(),
        lambda w: w.convert_dtypes(dtype_backend="pyarrow").assign(q1=[1, 0, 1]),
        lambda w: w.astype(dict.fromkeys(ITEMS, "category")),
        lambda w: w.assign(q2=["a", "b", "a"], q10=[np.nan, "b", "c"], q1="a"),
        lambda w: w.assign(q10=np.nan, day=pd.to_datetime(["2024-01-01", None, "2024-01-03"])),
    ],
    ids=["plain", "nullable", "arrow", "categorical", "text", "empty item and dates"],
)
def test_round_trip(wide, retype):
    wide = retype(wide)
    assert_frame_equal(long_to_wide(wide_to_long(wide, ITEMS, id="code")), wide)
    indexed = wide.set_index("code")
    assert_frame_equal(long_to_wide(wide_to_long(indexed, ITEMS)), indexed)


def test_round_trip_of_real_data():
    spisa, lsat = datasets.load("spisa"), datasets.load("lsat7")
    assert_frame_equal(long_to_wide(wide_to_long(spisa, "q01:q45")), spisa)
    assert_frame_equal(long_to_wide(wide_to_long(lsat.to_numpy())), lsat)


def test_edited_long_table_is_not_forced_into_its_old_types(wide):
    long = wide_to_long(wide, ITEMS, id="code")
    back = long_to_wide(long.assign(response=long["response"] / 2).iloc[:-1])
    assert back["q2"].tolist() == [0.5, 0, 0.5]
    np.testing.assert_array_equal(back["q1"], [0.5, 0, np.nan])


def test_shuffled_rows_and_absent_pairs_agree_with_pivot():
    rng = np.random.default_rng(1)
    long = wide_to_long(pd.DataFrame(rng.integers(0, 3, (40, 6)), columns=list("fbdace")))
    long = long.sample(frac=0.7, random_state=1)
    long.attrs = {}
    back = long_to_wide(long)
    assert list(back) == list("fbdace")
    assert back.index.tolist() == long["person"].unique().tolist()
    pivot = long.pivot(index="person", columns="item", values="response")
    np.testing.assert_array_equal(back, pivot.loc[back.index, list(back)])


def test_item_properties_are_left_out_with_a_warning():
    with pytest.warns(DataWarning, match="'btype', 'situ', 'mode', 'r2'"):
        wide = long_to_wide(datasets.load("verbagg"), id="id", response="resp")
    expected = datasets.load("verbal_aggression")
    assert wide.index.name == "id"
    assert wide["Anger"].tolist() == expected["anger"].tolist()
    assert (wide["S2DoShout"] == "yes").tolist() == (expected["S2DoShout"] == 2).tolist()
    assert "btype" in wide.attrs["notes"][0]


def test_covariate_given_once_for_each_person():
    long = {"person": [1, 1, 2], "item": list("aba"), "response": [0, 1, 1], "age": [None, 7, None]}
    wide = long_to_wide(pd.DataFrame(long))
    np.testing.assert_array_equal(wide["age"], [7, np.nan])
    assert "'age'" in wide.attrs["notes"][0]


def test_polars_frame():
    polars = pytest.importorskip("polars")
    long = wide_to_long(polars.DataFrame({"person": ["a", "b"], "q1": [1, None], "q2": [0, 1]}))
    assert long["person"].tolist() == list("aabb")
    np.testing.assert_array_equal(long["response"], [1, 0, np.nan, 1])


def test_covariates_among_the_default_items_are_named():
    with pytest.raises(InputError, match="'gender', 'age'.*items"):
        wide_to_long(datasets.load("spisa"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda w: wide_to_long(w, ITEMS, id="age"), "more than one row has the id 30"),
        (lambda w: wide_to_long(w, ITEMS, id="group"), "'group' is missing in 1 row"),
        (lambda w: wide_to_long(w, ITEMS, id="cod"), "Did you mean 'code'"),
        (lambda w: wide_to_long(w, "q2:q1", id="code"), "cannot be an item"),
        (lambda w: wide_to_long(pd.concat([w, w]), ITEMS), "reset_index"),
        (lambda w: wide_to_long(w.assign(item=1), ITEMS), "needs the name 'item'"),
        (lambda w: wide_to_long(w[["code"]], id="code"), "no column but the id"),
        (lambda w: long_to_wide(w), "no column 'person'"),
        (lambda w: long_to_wide(w, id="age", item="q2", response="q1"), "Person 30 has item 1 "),
        (lambda w: long_to_wide(w, id="group", item="q2", response="q1"), "first in row 1"),
        (lambda w: long_to_wide(w, id="code", item="q2", response="q2"), "three columns"),
        (lambda w: long_to_wide(w.assign(item="age"), id="code", response="q1"), "'age' is the"),
    ],
)
def test_bad_input_is_named(wide, call, cause):
    with pytest.raises(InputError, match=cause):
        call(wide)
