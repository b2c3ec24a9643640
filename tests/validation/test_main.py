import os
import runpy
import sys

import numpy as np
import pandas as pd
import pytest

import irtglmm as ig
from validation import npas
from validation.checks import Tolerance

FIGURES = {"lsat7-scores", "epilepsy-nodes", "epilepsy-process", "npas-simulated-process"}
REAL = os.environ.get("IRTGLMM_NPAS")


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Run ``python -m validation`` with no NPAS file; give its exit status and output."""
    monkeypatch.delenv("IRTGLMM_NPAS", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(ig.datasets, "_download_npas", lambda target: pytest.fail("downloaded"))
    monkeypatch.setattr(sys, "argv", ["validation", "--figures", str(tmp_path / "figures")])

    def command():
        with pytest.raises(SystemExit) as stopped:
            runpy.run_module("validation", run_name="__main__")
        return stopped.value.code, "".join(capsys.readouterr())

    return command


def test_without_the_npas_file(run, tmp_path):
    status, output = run()
    assert status == 0, output
    assert "NOT RUN: the NPAS file" in output
    assert "SIMULATED" in output
    assert "53 checks, 0 missed. Not run: NPAS" in output
    assert {file.stem for file in (tmp_path / "figures").glob("*.png")} == FIGURES


def test_a_miss_exits_non_zero(run, monkeypatch):
    se = ig.Fit.se
    monkeypatch.setattr(ig.Fit, "se", lambda *arguments: 1.01 * se(*arguments))
    status, output = run()
    assert status == 1
    missed = [line for line in output.splitlines() if "MISS" in line]
    assert len(missed) == 28
    assert all("SE" in line for line in missed)


@pytest.mark.usefixtures("run")
def test_a_cached_file_is_used_and_other_answers_miss(tmp_path):
    (tmp_path / "cache/irtglmm").mkdir(parents=True)
    table = npas.simulate_npas(seed=2).reindex(
        columns=[*npas.ITEMS, *(f"TIPI{j}" for j in range(1, 11))], fill_value=1
    )
    archive = {"method": "zip", "archive_name": "data.csv"}
    table.to_csv(tmp_path / "cache/irtglmm/npas.zip", sep="\t", index=False, compression=archive)
    checks = npas.real(tmp_path, download=False).checks
    assert [check.passed for check in checks] == [False, False, True, False]


def test_an_unreadable_npas_file_is_an_error(run, monkeypatch, tmp_path):
    monkeypatch.setenv("IRTGLMM_NPAS", str(tmp_path / "absent.tsv"))
    status, output = run()
    assert status == 2
    assert "absent.tsv cannot be read" in output


@pytest.mark.skipif(not REAL, reason="IRTGLMM_NPAS is not set")
def test_the_real_npas_file(tmp_path):
    assert [check.passed for check in npas.real(tmp_path, download=False).checks] == [True] * 4
    assert (tmp_path / "npas-process.png").exists()


def test_peaks():
    assert npas.highest_peaks(pd.Series([5, 1, 2, 1, 8, 9, 3])) == [0, 5]
    assert np.isnan(npas.highest_peaks(pd.Series([1, 2, 3]))[1])


@pytest.mark.parametrize(
    ("tolerance", "inside", "outside"),
    [
        (Tolerance(0.5), [9.5, 10.5], [9.4, 10.6]),
        (Tolerance(0.1, "relative"), [9, 11], [8.9, 11.1]),
        (Tolerance(2, "factor"), [5, 20], [4.9, 20.1]),
    ],
)
def test_tolerances(tolerance, inside, outside):
    assert all(tolerance.allows(value, 10) for value in inside)
    assert not any(tolerance.allows(value, 10) for value in [*outside, np.nan])
