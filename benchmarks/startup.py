"""What a new process costs, with an empty Numba cache and with a full one."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.jobs import timed

MAIN = ["-m", "irtglmm", "dif", "spisa", "--items", "q01:q45", "--by", "gender"]
# In this order: the first fills the caches for the others.
JOBS = {
    "main command with report, empty caches": ([*MAIN, "--report", "report.html"], 1),
    "main command with report": ([*MAIN, "--report", "report.html"], 5),
    "main command without report": (MAIN, 5),
    "irtglmm --help": (["-m", "irtglmm", "--help"], 5),
    "import irtglmm": (["-c", "import irtglmm"], 5),
}


def run(only: str) -> pd.DataFrame:
    """Median seconds of whole processes. Matplotlib's font cache starts empty too."""
    rows = []
    with TemporaryDirectory() as scratch:
        settings = {"NUMBA_CACHE_DIR": scratch, "MPLCONFIGDIR": scratch}
        settings["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode
        settings["PYTHONPATH"] = str(Path(__file__).parents[1])

        def process(arguments: list[str]) -> bool:
            done = subprocess.run(
                [sys.executable, *arguments],
                cwd=scratch,
                env=os.environ | settings,
                capture_output=True,
                check=True,
            )
            return b"compiling" in done.stderr

        for name, (arguments, n) in JOBS.items():
            once = timed(partial(process, arguments))
            seconds, said = zip(*(once() for _ in range(n)), strict=True)
            rows.append({"job": name, "seconds": median(seconds), "says compiling": any(said)})
    return pd.DataFrame([row for row in rows if only in row["job"]])
