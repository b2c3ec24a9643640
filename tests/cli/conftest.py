import shlex
from typing import NamedTuple

import pytest

import irtglmm as ig
from irtglmm.cli import messages
from irtglmm.cli.main import main


class Run(NamedTuple):
    status: int
    out: str
    err: list[str]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder. Lines on progress, which vary, are left out."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(messages, "PATIENCE", 3600)

    def command(line):
        status = main(shlex.split(line))
        out, err = capsys.readouterr()
        lines = [line for line in err.splitlines() if line.startswith("irtglmm")]
        assert "Traceback" not in err
        return Run(status, out, [line for line in lines if "compiling" not in line])

    return command


@pytest.fixture
def wide(tmp_path):
    """Eight SPISA items, also saved as wide.csv."""
    spisa = ig.datasets.load("spisa")
    data = spisa.loc[:, "q21":"q28"].join(spisa[["gender", "age", "spon"]])
    data.insert(0, "id", [f"{row:05d}" for row in data.index])
    data.to_csv(tmp_path / "wide.csv", index=False)
    return data
