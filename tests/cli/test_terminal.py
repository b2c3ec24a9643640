import pandas as pd

from irtglmm.cli.terminal import render


def test_a_wide_table_is_folded_and_labels_cannot_steer_the_terminal():
    table = pd.DataFrame(0.5, ["a\x1b[2J", "設問"], [f"threshold{k}" for k in range(12)])
    lines = render([table]).splitlines()
    assert max(map(len, lines)) <= 100
    assert sum(line.count("0.500") for line in lines) == 24
    assert [line[:5] for line in lines if line.startswith("a")] == ["a [2J"] * 2
    assert len(lines[1]) == len(lines[2]) + 2  # each Chinese character fills two columns
