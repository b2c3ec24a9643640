"""Time and peak memory on large data. Each job has a process of its own."""

import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

import irtglmm as ig
from benchmarks.jobs import timed, with_se

Call = Callable[[], Any]


def dif(covariate: str, n: int) -> Call:
    """50 items with impact; five are 0.5 logits harder on one side of the covariate."""
    rng = np.random.default_rng(1)
    x = rng.integers(2, size=n) if covariate == "group" else rng.random(n)
    ability = -x + (1 + 0.4 * x) * rng.normal(size=n)
    wide = pd.DataFrame(
        {
            f"q{j}": (rng.logistic(size=n) < ability - b - 0.5 * (x > 0.5) * (j < 5)).view(np.int8)
            for j, b in enumerate(np.linspace(-1.5, 1.5, 50))
        }
    )
    return partial(ig.dif, wide.assign(x=x), "x", progress=False)


def booklets(model: str, n_items: int, seen: int, n: int) -> Call:
    """Thirty booklets, each of `seen` items in a row, starting at evenly spaced items."""
    rng = np.random.default_rng(1)
    first, ability = rng.integers(30, size=n) * n_items // 30, rng.normal(size=n)
    wide = np.full((n, n_items), np.nan, np.float32)
    for offset in range(seen):
        item = (first + offset) % n_items
        wide[np.arange(n), item] = rng.logistic(size=n) < ability - np.sin(item)
    return lambda: with_se(ig.irt(wide, model=model))


def long_table(n: int) -> Call:
    """A factor of 100 levels, and 50 rows for each person."""
    rng = np.random.default_rng(1)
    person, item = np.arange(n) // 50, rng.integers(100, size=n)
    y = rng.logistic(size=n) < rng.normal(size=n // 50)[person] - np.sin(item)
    levels = [f"i{j}" for j in range(100)]
    long = pd.DataFrame({"person": person, "item": pd.Categorical.from_codes(item, levels), "y": y})
    return lambda: with_se(ig.glmm("y ~ 0 + item + (1 | person)", long))


JOBS: dict[str, tuple[Callable[[int], Call], tuple[int, ...]]] = {
    "dif, 50 items, two groups": (partial(dif, "group"), (100_000, 1_000_000)),
    "dif, 50 items, continuous": (partial(dif, "continuous"), (100_000, 1_000_000)),
    "rasch booklets, 40 of 300 items": (partial(booklets, "rasch", 300, 40), (50_000, 500_000)),
    "rasch booklets, 40 of 60 items": (partial(booklets, "rasch", 60, 40), (500_000,)),
    "2pl booklets, 40 of 300 items": (partial(booklets, "2pl", 300, 40), (50_000, 500_000)),
    "2pl booklets, 40 of 60 items": (partial(booklets, "2pl", 60, 40), (500_000,)),
    "glmm, 100 levels": (long_table, (500_000, 5_000_000)),
}


def measure(name: str, n: int) -> dict[str, Any]:
    """The median of three runs, after a small one. The memory includes Python and the data."""
    prepare = JOBS[name][0]
    prepare(10_000)()
    once = timed(prepare(n))
    seconds = median(once()[0] for _ in range(3))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    return {"job": name, "rows": f"{n:,}", "seconds": seconds, "peak GB": peak}


def run(only: str) -> pd.DataFrame:
    """One row for each job and size."""
    cases = [(name, n) for name, (_, sizes) in JOBS.items() if only in name for n in sizes]
    # A process inherits its parent's peak memory, so the parent is a small fork server.
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        return pd.DataFrame([pool.submit(measure, *case).result() for case in cases])
