"""Time irtglmm beside its peers, at scale and at start-up: ``python -m benchmarks``."""

import argparse
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks import race, scale, startup

PARTS = {"peers": race.run, "scale": scale.run, "startup": startup.run}


def machine() -> str:
    """The hardware, the versions, and any setting that changes the speed."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = [f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "numba")]
    settings = [f"{k}={v}" for k, v in os.environ.items() if re.match("OPENBLAS|OMP|NUMBA", k)]
    hardware = f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores"
    return "; ".join([hardware, f"Python {platform.python_version()}", *packages, *settings])


def main() -> int:
    """Print each part's table. Exit with 1 if a peer's answer differs from ours."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(PARTS), help="by default, all")
    parser.add_argument("--only", default="", help="only the jobs with this text in their names")
    arguments = parser.parse_args()
    print(machine())
    agreed = True
    for name in [arguments.part] if arguments.part else PARTS:
        print(f"\n{name}", flush=True)
        table = PARTS[name](arguments.only.lower())
        print(table.to_string(index=False, na_rep="", float_format="{:.3g}".format), flush=True)
        agreed &= "NO" not in list(table.get("same answer", []))
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
