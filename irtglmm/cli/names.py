"""Find the columns that options name. Letter case matters only where it tells two apart."""

import re
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase

import pandas as pd

from irtglmm.errors import listing, show, unknown, warn
from irtglmm.tables.frames import select_items

_NUMBERED = re.compile(r"(.*?)(\d+)")


def spelt(name: str, names: Collection[str]) -> str:
    """The one column that differs from `name` in case alone; failing that, `name`."""
    alike = [other for other in names if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else name


def column(name: str, names: Collection[str]) -> str:
    """The column that `name` means."""
    if (found := spelt(name, names)) not in names:
        raise unknown("column", name, names)
    return found


def split(entries: Sequence[str], names: Collection[str] = ()) -> list[str]:
    """Split entries at commas, unless the entry is a name or the comma is inside brackets."""
    parts = [[e] if e in names else re.split(r",(?![^(]*\))", e) for e in entries]
    return [part.strip() for entry in parts for part in entry if part.strip()]


def expand(entries: Sequence[str], names: Collection[str], placed: bool = True) -> list[str]:
    """Turn names, ranges and patterns into names. The items of a long file are not `placed`."""
    names = list(names)
    found = [name for entry in split(entries, names) for name in _entry(entry, names, placed)]
    return list(map(str, select_items(pd.DataFrame(columns=names), found)))


def _entry(entry: str, names: list[str], placed: bool) -> list[str]:
    if (name := spelt(entry, names)) in names:
        return [name]
    if entry.count(":") == 1:
        first, last = (column(end.strip(), names) for end in entry.split(":"))
        return _range(first, last, names, placed)
    if any(fnmatchcase(name, entry) for name in names):
        return [entry]
    return [name for name in names if fnmatchcase(name.casefold(), entry.casefold())] or [entry]


def _range(first: str, last: str, names: list[str], placed: bool) -> list[str]:
    """The columns from one to the other, unless their numbers say more than their places."""
    start, stop = names.index(first), names.index(last)
    span = names[start : stop + 1] if start <= stop else names[stop : start + 1][::-1]
    stem = _NUMBERED.fullmatch(first)
    matches = filter(None, map(_NUMBERED.fullmatch, names))
    number = {match[0]: int(match[2]) for match in matches if stem and match[1] == stem[1]}
    if last not in number:
        return span
    low, high = sorted([number[first], number[last]])
    counted = [
        name for name in sorted(number, key=number.__getitem__) if low <= number[name] <= high
    ]
    if not placed:
        return counted
    if odd := [name for name in number if (name in span) != (name in counted)]:
        warn(
            f"The range {show(f'{first}:{last}')} follows the order of the columns, not their "
            f"numbers, which differ for {listing(odd)}. Use a list or a pattern if that is wrong."
        )
    return span
