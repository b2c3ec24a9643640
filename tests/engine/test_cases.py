"""How a Series is matched to the cases."""

import numpy as np
import pandas as pd
import pytest

import irtglmm as ig


@pytest.fixture(scope="module")
def shuffled():
    """Rows out of order, each with its old row label as its id."""
    spisa = ig.datasets.load("spisa").sample(frac=1, random_state=0)
    return spisa.loc[:, "q21":"q28"].join(spisa[["age"]]).assign(id=spisa.index)


def test_reordering_a_series_for_an_array_is_warned_of(shuffled):
    fit = ig.rasch(shuffled.filter(like="q").to_numpy())
    with pytest.warns(ig.DataWarning, match="no row labels"):
        by_index = ig.fluctuation_test(fit, shuffled["age"])
    in_order = ig.fluctuation_test(fit, shuffled["age"].sort_index().to_numpy())
    assert by_index.statistic == in_order.statistic
    with pytest.warns(ig.DataWarning, match="no row labels"):
        ig.dif(shuffled.filter(like="q").to_numpy(), shuffled["age"] > 22, anchors="all")


def test_an_index_that_could_be_rows_or_ids_is_refused(shuffled):
    data = shuffled.reset_index(drop=True)
    fit, by_id = ig.rasch(data, "q*", id="id"), shuffled["age"].sort_index()
    with pytest.raises(ig.InputError, match="rename_axis\\('id'\\)"):
        ig.fluctuation_test(fit, by_id)
    expected = ig.fluctuation_test(fit, "age").statistic
    for by in (by_id.rename_axis("id"), data["age"], shuffled["age"], data["age"].to_numpy()):
        assert ig.fluctuation_test(fit, by).statistic == expected


def test_a_column_of_ids_that_repeats_is_warned_of(shuffled):
    twice = pd.concat([shuffled, shuffled[:2]], ignore_index=True)
    with pytest.warns(ig.DataWarning, match="'id' repeats"):
        ig.rasch(twice, "q*")
    assert not ig.rasch(shuffled.assign(id=np.arange(len(shuffled)) // 30), "q*").notes
