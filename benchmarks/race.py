"""Run irtglmm and each peer in turn, and compare their times and answers."""

from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.jobs import JOBS, Job
from benchmarks.peers import Unavailable

_OURS_PER_ROUND = 3


def race(name: str, job: Job) -> dict[str, Any]:
    """Median seconds over the rounds, after one call of ours that compiles."""
    _, answer = job.ours()
    try:
        peer = job.theirs()
    except Unavailable as reason:
        print(f"skipped the peer of {name}: {reason}", flush=True)
        return {"job": name, "ours (s)": median(job.ours()[0] for _ in range(job.rounds))}
    ours, theirs = [], []
    for _ in range(job.rounds):
        seconds, their_answer = peer()
        theirs.append(seconds)
        ours += [job.ours()[0] for _ in range(_OURS_PER_ROUND)]
    answer, their_answer = job.judge(answer), job.judge(their_answer)
    alike = np.shape(answer) == np.shape(their_answer)
    gap = max(np.atleast_1d(np.subtract(answer, their_answer)), key=abs) if alike else np.inf
    return {
        "job": name,
        "ours (s)": median(ours),
        "peer": job.peer,
        "peer (s)": median(theirs),
        "speed-up": median(theirs) / median(ours),
        "ours - peer": float(gap),
        "same answer": "yes" if abs(gap) <= job.tolerance else "NO",
    }


def run(only: str) -> pd.DataFrame:
    """One row for each job. The answer is the log-likelihood, but for the tree."""
    rows = []
    for name, prepare in JOBS.items():
        try:
            rows += [race(name, prepare())] if only in name.lower() else []
        except Unavailable as reason:
            print(f"skipped {name}: {reason}", flush=True)
    return pd.DataFrame(rows)
