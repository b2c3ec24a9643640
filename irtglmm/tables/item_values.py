"""Find the values in item columns, and refuse those that cannot be responses."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from irtglmm.arrays import Ints
from irtglmm.errors import InputError, counted, listing, show
from irtglmm.tables.covariates import factorize

MOST_CATEGORIES = 30
_ROWS_AT_ONCE = 16_384
_NOT_SMALL = 100
_WORDS = {
    **dict.fromkeys(("false", "no", "n", "incorrect", "wrong", "fail", "disagree"), 0.0),
    **dict.fromkeys(("true", "yes", "y", "correct", "right", "pass", "agree"), 1.0),
}
_COVARIATE = re.compile(
    r"(\w+[_. ])?(id|sex|gender|group|grp|age|weights?)|person|subject|female|male|school|class|"
    r"grade|country|language|booklet|cohort|condition|treatment|focal|unnamed: \d+",
    re.IGNORECASE,
)
_TO_ITEMS = "If it is an id or a covariate, name the item columns with items= (--items)."


class Column(NamedTuple):
    """An item's distinct values in order, how the table wrote each, and how often."""

    name: Hashable
    values: tuple[float, ...]
    labels: tuple[Any, ...]
    counts: tuple[int, ...]


def read_columns(frame: pd.DataFrame, items: list[Hashable]) -> tuple[Ints, list[Column]]:
    """Code each item by the rank of its values, items x persons, with -1 for missing."""
    codes = np.empty((len(items), len(frame)), np.int8)
    series = [frame[item] for item in items]
    small = {j: s.to_numpy() for j, s in enumerate(series) if s.dtype.kind in "iuf"}
    # Rows go in blocks, so that a row-major array passes through the cache once.
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        small = {j: x for j, x in small.items() if _copy_small(x[rows], codes[j, rows])}
    value_labels = frame.attrs.get("codes", {})
    found = []
    for j, (item, row) in enumerate(zip(items, codes, strict=True)):
        if j in small and (top := int(row.max())) < MOST_CATEGORIES:
            counts = np.array([np.count_nonzero(row == k) for k in range(top + 1)], np.intp)
            labels = np.flatnonzero(counts).tolist()
            if not counts.all():
                row[:] = np.append(np.cumsum(counts > 0) - 1, -1)[row]
            values = tuple(map(float, labels))
            found.append(Column(item, values, tuple(labels), tuple(counts[labels].tolist())))
        else:
            found.append(_read_any(item, series[j], value_labels.get(item), row))
    return codes, found


def _copy_small(values: Any, out: Ints) -> bool:
    """Copy whole numbers from 0 to 99, and NaN as -1. Say whether there was nothing else."""
    values = np.ascontiguousarray(values)
    if values.dtype.kind == "f":
        missing = np.isnan(values)
        np.copyto(out, np.fmin(np.fmax(values, -1), _NOT_SMALL), casting="unsafe")
        return bool((((out == values) & (out >= 0) & (out < _NOT_SMALL)) | missing).all())
    np.copyto(out, values, casting="unsafe")
    return bool(0 <= np.bitwise_or.reduce(values) < _NOT_SMALL)


def _read_any(item: Hashable, series: pd.Series, code_of: Any, out: Ints) -> Column:
    position, levels = factorize(series)
    if len(levels) > 4 * MOST_CATEGORIES:
        raise _too_many(item, levels.tolist())
    labels = levels.tolist()
    counts = np.bincount(position + 1, minlength=len(labels) + 1)[1:]
    numbers = [_number(label if code_of is None else code_of.get(label, label)) for label in labels]
    ordered = isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered
    text = [label for label in labels if isinstance(label, str)]
    if code_of is None and ordered and text:
        numbers = series.cat.categories.get_indexer(levels).astype(float).tolist()
    if words := [k for k, number in enumerate(numbers) if not np.isfinite(number)]:
        shown = ", ".join(f"{show(labels[k])} ({counted(counts[k], 'time')})" for k in words[:5])
        raise InputError(
            f"The column {show(item)} holds {shown}, which cannot be scored. {_TO_ITEMS} If it is "
            "an item, score it as numbers or an ordered Categorical, or declare the value missing."
        )
    values, first, rank = np.unique(numbers, return_index=True, return_inverse=True)
    out[:] = np.append(rank, -1)[position]
    totals = np.bincount(rank, counts).astype(int).tolist() if labels else []
    return Column(item, tuple(values.tolist()), tuple(labels[k] for k in first), tuple(totals))


def _number(label: Any) -> float:
    try:
        return float(label)
    except (TypeError, ValueError):
        return _WORDS.get(str(label).strip().casefold(), np.nan)


def _too_many(item: Hashable, labels: Any) -> InputError:
    return InputError(
        f"The column {show(item)} has {len(labels):,} distinct values ({listing(labels, 4)}), too "
        f"many for an item. {_TO_ITEMS}"
    )


def check_values(found: list[Column], *, named: bool, binary: bool) -> None:
    """Refuse ids, covariates and missing-value codes among the items."""
    typical = float(np.median([len(column.values) for column in found]))
    worded = [any(isinstance(label, str) for label in column.labels) for column in found]
    for column, is_text in zip(found, worded, strict=True):
        most = MOST_CATEGORIES if named else min(MOST_CATEGORIES, 2 * typical + 4)
        if len(column.values) > most:
            raise _too_many(column.name, column.labels)
        odd_text = is_text and sum(worded) < len(found) / 2
        if not named and (odd_text or _COVARIATE.fullmatch(str(column.name))):
            raise InputError(
                f"The column {show(column.name)} ({listing(column.labels, 4)}) does not look like "
                "an item. Name the item columns with items= (--items)."
            )
    users = Counter(value for column in found for value in column.values)
    common = np.array(sorted(value for value, n in users.items() if 3 * n >= len(found)) or [0, 1])
    pairs = Counter(column.values for column in found if len(column.values) == 2)
    pair = pairs.most_common(1)[0][0] if binary and typical <= 2 and pairs else None
    for column in found:
        stray = _beyond_a_gap(column.values, common)
        if pair and len(column.values) > 2 and not stray:
            stray = [k for k, value in enumerate(column.values) if value not in pair]
        if stray:
            raise _stray_error(column, stray, named)
    for column in found:
        if binary and len(column.values) > 2:
            raise InputError(
                f"The item {show(column.name)} has the responses "
                f"{_with_counts(column, range(len(column.values)))}, but this model takes two. "
                "Use the model 'pcm', 'rsm', 'gpcm' or 'grm', score the items 0/1, or declare a "
                "code missing with read_table(missing=...) or --missing."
            )


def _beyond_a_gap(values: tuple[float, ...], common: Any) -> list[int]:
    """Positions of values that lie apart from the scale that most items use."""
    x = np.array(values)
    scale = np.union1d(x, common)
    if len(x) < 2 or len(scale) < 3:
        return []
    unit = max(np.diff(scale).min(), 1.0)
    home = scale[np.abs(scale - 0.5).argmin()]
    apart = np.zeros(len(x), bool)
    for low, high in zip(scale[:-1], scale[1:], strict=True):
        if high - low >= 3 * unit or (high == 9 == scale[-1] and high - low >= 2 * unit):
            apart |= x >= high if low >= home else x <= low
    rest = scale[np.isin(scale, common) | np.isin(scale, x[~apart])]
    if rest[0] != -rest[-1] and (x[~apart] < 0).sum() == 1 and (common < 0).sum() <= 1:
        apart |= x < 0
    return np.flatnonzero(apart).tolist()


def _with_counts(column: Column, positions: Any) -> str:
    return ", ".join(
        f"{show(column.labels[k])} ({counted(column.counts[k], 'time')})" for k in positions[:6]
    )


def _stray_error(column: Column, stray: list[int], named: bool) -> InputError:
    codes = [show(column.values[k]) for k in stray[:6]]
    return InputError(
        f"The item {show(column.name)} has the value {_with_counts(column, stray)}, outside the "
        f"scale of the responses. If it means no response, set it to NaN, or declare it with "
        f"read_table(missing=[{', '.join(codes)}]) or --missing={','.join(codes)}."
        f"{'' if named else ' ' + _TO_ITEMS}"
    )
