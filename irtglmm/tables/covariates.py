"""Read a covariate as nominal, ordinal or continuous, and say why."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from irtglmm.arrays import Ints, Mask
from irtglmm.errors import InputError, check_choice, listing, show, warn
from irtglmm.tables.frames import as_series

KINDS = ("nominal", "ordinal", "continuous")
MOST_ORDINAL_LEVELS = 12
MOST_NOMINAL_LEVELS = 200


@dataclass(frozen=True, eq=False)
class Covariate:
    """One value per case, held as a position in the ordered `levels`; -1 is missing."""

    name: str
    kind: str
    reason: str
    codes: Ints
    levels: pd.Index

    @property
    def n_missing(self) -> int:
        """The number of cases without a value."""
        return int((self.codes < 0).sum())

    def take(self, cases: Ints) -> "Covariate":
        """Keep some cases, and only the levels that they have."""
        codes = self.codes[cases]
        used = np.bincount(codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        if used.all():
            return replace(self, codes=codes)
        renumber = np.append(np.cumsum(used) - 1, -1)
        return replace(self, codes=renumber[codes], levels=self.levels[used])

    def describe(self) -> str:
        """Say how the covariate was read."""
        return f"{show(self.name)} was read as {self.kind} ({self.reason})."


def read_covariate(values: Any, kind: str | None = None) -> Covariate:
    """Code a covariate, taking its kind from its type unless `kind` is given.

    Text, unordered categories and anything with two values are nominal. Ordered categories and
    numbers with up to 12 distinct values are ordinal. Other numbers, and dates, are continuous.
    Blank text is missing.
    """
    series = as_series(values)
    name = "by" if series.name is None else str(series.name)
    codes, levels = factorize(series)
    if (blank := blanks(levels)).any():
        codes = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes]
        levels = levels[~blank]
    if len(levels) < 2:
        has = f"the one value {show(levels[0])}" if len(levels) else "no values"
        raise InputError(f"The covariate {show(name)} is constant: it has {has}.")
    if levels.dtype.kind == "f" and np.isinf(levels).any():
        raise InputError(f"The covariate {show(name)} has infinite values. Set them missing.")
    categorical = isinstance(series.dtype, pd.CategoricalDtype)
    natural, reason = _natural_kind(series, levels)
    if kind is not None:
        check_choice("kind of covariate", kind, KINDS)
        if kind != "nominal" and len(levels) > 2 and not categorical and not _has_order(levels):
            raise InputError(
                f"The covariate {show(name)} is text ({listing(levels, 4)}), which has no order. "
                "Make it numeric or an ordered Categorical, or treat it as nominal."
            )
        natural, reason = kind, f"as asked; {len(levels):,} values"
    if natural == "nominal":
        _check_groups(name, levels)
    return Covariate(name, natural, reason, codes, levels)


def factorize(series: pd.Series) -> tuple[Ints, pd.Index]:
    """Code a column by its sorted values, or by its categories in their order; -1 is missing."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        used = series.cat.remove_unused_categories()
        return used.cat.codes.to_numpy(np.intp, copy=True), used.cat.categories
    try:
        return pd.factorize(series, sort=True)
    except TypeError:
        return pd.factorize(series.astype(str).where(series.notna()), sort=True)


def is_blank(label: Any) -> bool:
    """Whether a cell holds text without a character in it."""
    return isinstance(label, str) and not label.strip()


def blanks(levels: pd.Index) -> Mask:
    """Which of a column's values are blank."""
    if levels.dtype.kind in "iufbmM":
        return np.zeros(len(levels), bool)
    return np.array([is_blank(level) for level in levels.tolist()], bool)


def _has_order(levels: pd.Index) -> bool:
    return levels.dtype.kind in "iufmM" or levels.inferred_type in ("date", "datetime")


def _natural_kind(series: pd.Series, levels: pd.Index) -> tuple[str, str]:
    n = len(levels)
    if n == 2:
        return "nominal", f"two groups: {listing(levels)}"
    if isinstance(series.dtype, pd.CategoricalDtype):
        ordered = series.cat.ordered
        return ("ordinal", f"{n} ordered categories") if ordered else ("nominal", f"{n} categories")
    if not _has_order(levels):
        return "nominal", f"text with {n:,} values"
    what = "numbers" if levels.dtype.kind in "iuf" else "dates"
    kind = "ordinal" if n <= MOST_ORDINAL_LEVELS else "continuous"
    return kind, f"{what} with {n:,} distinct values"


def _check_groups(name: str, levels: pd.Index) -> None:
    if levels.inferred_type in ("string", "mixed", "mixed-integer") and len(levels) > 10:
        text = levels[~np.isfinite(pd.to_numeric(levels, errors="coerce").to_numpy(float))]
        if 0 < len(text) <= len(levels) // 5:
            raise InputError(
                f"The covariate {show(name)} holds numbers and the text {listing(text)}. "
                "Correct that text or declare it missing."
            )
    if len(levels) > MOST_NOMINAL_LEVELS:
        raise InputError(
            f"The covariate {show(name)} has {len(levels):,} groups ({listing(levels, 3)}); the "
            f"limit is {MOST_NOMINAL_LEVELS}. If it is an id, choose another; else merge groups."
        )
    spelt = pd.Index([str(level).strip().casefold() for level in levels])
    if spelt.has_duplicates:
        warn(
            f"The groups {listing(levels[spelt.duplicated(keep=False)])} of {show(name)} differ "
            "only in case or spaces, and were kept apart. Merge them if they are one group."
        )
