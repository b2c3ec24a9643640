"""Columns of text: which cells are missing, and which spellings are one label."""

import re
import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd

from irtglmm.errors import listing, show
from irtglmm.tables.files.grid import Column
from irtglmm.tables.files.notes import Notes

_MOST_LABELS = 200
_ID_NAME = re.compile(r"(^|[\W_])(?i:id|person|subject|token)$|[a-z]I[Dd]$")


def text_series(name: str, column: Column, absent: np.ndarray, notes: Notes) -> pd.Series:
    """Build a column of text or of truth values; `absent` marks the values that are missing."""
    values = np.array(column.values, dtype=object)
    present = np.flatnonzero(~absent)
    if len(present) <= 6 and {value.casefold() for value in values[present]} <= {"true", "false"}:
        truth = np.array([value.casefold() == "true" for value in values])[column.codes]
        if absent.any():
            return pd.Series(pd.arrays.BooleanArray(truth, absent[column.codes]))
        return pd.Series(truth)
    if len(present) <= _MOST_LABELS and not _ID_NAME.search(name):
        _merge_spellings(name, values, present, column.counts(), notes)
    values[absent] = np.nan
    return pd.Series(values).take(column.codes).reset_index(drop=True)


def _merge_spellings(
    name: str, values: np.ndarray, present: np.ndarray, counts: np.ndarray, notes: Notes
) -> None:
    """Give labels that differ in case, spacing or a full stop their most frequent spelling."""
    groups = defaultdict(list)
    for k in present:
        folded = unicodedata.normalize("NFKC", values[k]).casefold()
        groups[" ".join(folded.rstrip(".").split())].append(k)
    if len(groups) > max(3, counts[present].sum() / 2):
        return  # names or free text
    merges = []
    for group in groups.values():
        if len(group) > 1:
            usual, *rare = sorted(group, key=lambda k: (-counts[k], values[k]))
            merges.append(f"{listing(values[rare])} as {show(values[usual])}")
            values[rare] = values[usual]
    if merges:
        notes.add(f"In {show(name)}, read {'; '.join(merges)}.", doubtful=True)
