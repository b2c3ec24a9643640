"""Find or install the peers, and run those that live in R."""

import json
import shutil
import subprocess
import sys
from functools import cache
from importlib import import_module, invalidate_caches
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

FOLDER = Path(__file__).parent
VERSIONS = {"mirt": "1.2.0", "glmm": "0.6.2"}


class Unavailable(Exception):
    """A peer or a data set is not at hand; the message says how to get it."""


@cache
def python_peer(name: str) -> Any:
    """Import a peer, first installing it in a folder of its own to leave the environment alone."""
    wanted = f"{name}=={VERSIONS[name]}"
    target = FOLDER / ".peers" / f"{name}-{VERSIONS[name]}-{sys.implementation.cache_tag}"
    if not target.exists():
        print(f"installing {wanted}", flush=True)
        command = [sys.executable, "-m", "pip", "install", "--no-deps", "--only-binary", ":all:"]
        done = subprocess.run([*command, "--target", target, wanted], capture_output=True)
        if done.returncode:
            raise Unavailable(f"pip could not install {wanted}")
    sys.path.insert(0, str(target))
    invalidate_caches()
    print(f"using {wanted}", flush=True)
    return import_module(name)


@cache
def r_peer(package: str) -> None:
    """Check that R has a package. Installing one takes root or a compiler, so that is left."""
    remedy = f"needs R with {package} and jsonlite (Debian: r-cran-{package} r-cran-jsonlite)"
    if not shutil.which("Rscript"):
        raise Unavailable(remedy)
    code = f"library(jsonlite); cat(R.version.string, format(packageVersion('{package}')))"
    done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
    if done.returncode:
        raise Unavailable(remedy)
    r, _, number = done.stdout.rpartition(" ")
    print(f"using {package} {number} in {r}", flush=True)


def in_r(job: str, data: pd.DataFrame) -> tuple[float, Any]:
    """Run a job of peers.R. Return the seconds of its calls alone, and its answer."""
    with TemporaryDirectory() as scratch:
        data.to_csv(file := Path(scratch, "data.csv"), index=False)
        command = ["Rscript", FOLDER / "peers.R", job, file]
        result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    return result["seconds"], result["answer"]
