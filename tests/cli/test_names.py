import pytest

import irtglmm as ig
from irtglmm.cli.names import expand

NAMES = ["ID", "Q1", "Q2", "Q3", "a,b", "x", "X", "t:1"]


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        (["Q3,Q1", "id"], ["Q3", "Q1", "ID"]),
        (["q1:q3"], ["Q1", "Q2", "Q3"]),
        (["Q3:Q1"], ["Q3", "Q2", "Q1"]),
        (["q*"], ["Q1", "Q2", "Q3"]),
        (["a,b", "X", "t:1"], ["a,b", "X", "t:1"]),
        (["x*"], ["x"]),
    ],
)
def test_lists_ranges_and_patterns(entries, expected):
    assert expand(entries, NAMES) == expected


def test_a_range_over_columns_out_of_order_is_not_silent():
    names = ["q1", "q10", "q2", "q3"]
    with pytest.warns(ig.DataWarning, match="differ for 'q2', 'q3'"):
        assert expand(["q1:q10"], names) == ["q1", "q10"]
    assert expand(["q1:q10"], names, placed=False) == ["q1", "q2", "q3", "q10"]
