import numpy as np
from numpy.testing import assert_allclose

from irtglmm.tables.item_checks import rest_correlations


def test_rest_correlations_by_definition(answers):
    wide = answers(categories=4)
    expected = wide.corrwith(wide.rsub(wide.sum(axis=1), axis=0))
    correlation, n = rest_correlations(wide.to_numpy().T)
    assert_allclose(correlation, expected)
    assert (n == 300).all()


def test_turning_items_round_turns_only_their_correlations(answers):
    codes = answers(items=10, categories=4, sd=1.5, missing=0.2).fillna(-1).to_numpy(int).T
    key = np.array([1, -1, 1, 1, -1, 1, -1, 1, -1, 1])
    turned = np.where((key[:, None] < 0) & (codes >= 0), 3 - codes, codes)
    assert_allclose(rest_correlations(turned)[0], key * rest_correlations(codes)[0])
