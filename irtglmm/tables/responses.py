"""Item responses as small integer codes, item by item."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from irtglmm.arrays import Ints, Mask
from irtglmm.errors import InputError, counted, listing, show
from irtglmm.tables.frames import columns
from irtglmm.tables.item_values import MOST_CATEGORIES, Column, check_values, read_columns


@dataclass(frozen=True, eq=False)
class Responses:
    """`codes` is items x persons: a position in the item's `values`, or -1 for no response.

    `labels` are the values as the table had them: numbers, text or booleans.
    """

    codes: Ints
    items: tuple[Hashable, ...]
    values: tuple[tuple[float, ...], ...]
    labels: tuple[tuple[Any, ...], ...]

    @cached_property
    def counts(self) -> list[Ints]:
        """How often each category of each item was chosen."""
        return [
            np.array([np.count_nonzero(row == k) for k in range(len(values))], np.intp)
            for row, values in zip(self.codes, self.values, strict=True)
        ]

    @property
    def n_steps(self) -> Ints:
        """Each item's highest code."""
        return np.array([len(values) - 1 for values in self.values], np.intp)

    @property
    def answered(self) -> Mask:
        """Which persons gave any response."""
        return self.codes.max(axis=0, initial=-1) >= 0

    def take(self, persons: Ints) -> "Responses":
        """Keep the persons at these increasing positions."""
        if len(persons) == self.codes.shape[1]:
            return self
        return replace(self, codes=self.codes.take(persons, axis=1))

    def like(self, frame: pd.DataFrame) -> "Responses":
        """Code another table's responses to the same items in the same categories."""
        codes = np.empty((len(self.items), len(frame)), np.int8)
        for j, item in enumerate(columns(frame, self.items)):
            position, found = pd.factorize(frame[item])
            known = dict(zip(self.values[j], range(MOST_CATEGORIES), strict=False))
            known.update(zip(self.labels[j], range(MOST_CATEGORIES), strict=False))
            if unseen := [value for value in found if value not in known]:
                raise InputError(
                    f"The item {show(item)} has the response {listing(unseen)}, but was fitted "
                    f"with {listing(self.labels[j])}. Recode it or set it missing."
                )
            codes[j] = np.array([*(known[value] for value in found), -1])[position]
        return replace(self, codes=codes)

    def within(self, fitted: "Responses") -> "Responses":
        """These persons on the items and categories of `fitted`; any other response is missing."""
        codes = self.codes[[self.items.index(item) for item in fitted.items]]
        for row, item, values in zip(codes, fitted.items, fitted.values, strict=True):
            own = self.values[self.items.index(item)]
            if own != values:
                row[:] = np.append(pd.Index(values).get_indexer(own), -1)[row]
        return replace(fitted, codes=codes)

    def informative(self, common_scale: bool) -> tuple["Responses", list[str]]:
        """Set aside items that do not vary, and close up categories that nobody chose.

        With `common_scale`, a category stays if any item on the same scale uses it.
        """
        used = [counts > 0 for counts in self.counts]
        varies = [j for j, mask in enumerate(used) if mask.sum() > 1]
        notes = self._set_aside([j for j, mask in enumerate(used) if mask.sum() < 2])
        if common_scale:
            scales: dict[tuple[float, ...], Any] = {}
            for j in varies:
                scales[self.values[j]] = used[j] | scales.get(self.values[j], False)
            used = [
                scales.get(values, mask) for values, mask in zip(self.values, used, strict=True)
            ]
        if len(varies) == len(used) and all(mask.all() for mask in used):
            return self, notes
        codes = self.codes[varies]
        for row, j in zip(codes, varies, strict=True):
            if not used[j].all():
                row[:] = np.append(np.cumsum(used[j]) - 1, -1)[row]
                empty = [label for label, u in zip(self.labels[j], used[j], strict=True) if not u]
                notes.append(
                    f"Nobody chose {listing(empty)} on the item {show(self.items[j])}; its other "
                    f"categories were recoded in order as 0 to {used[j].sum() - 1}."
                )

        def kept(table: Sequence[tuple[Any, ...]]) -> tuple[tuple[Any, ...], ...]:
            return tuple(tuple(table[j][k] for k in np.flatnonzero(used[j])) for j in varies)

        items = tuple(self.items[j] for j in varies)
        return Responses(codes, items, kept(self.values), kept(self.labels)), notes

    def _set_aside(self, constant: list[int]) -> list[str]:
        by_cause: dict[str, list[Hashable]] = {}
        for j in constant:
            chosen = np.flatnonzero(self.counts[j])
            cause = "nobody answered"
            if len(chosen):
                cause = f"every response was {show(self.labels[j][chosen[0]])}"
            by_cause.setdefault(cause, []).append(self.items[j])
        return [
            f"Set aside {counted(len(items), 'item')}, as {cause}: {listing(items, 30)}."
            for cause, items in by_cause.items()
        ]


def code_responses(
    frame: pd.DataFrame, items: list[Hashable], *, named: bool, binary: bool, common_scale: bool
) -> tuple[Responses, list[str]]:
    """Check and code the item columns; also return a sentence for each recoding.

    `named` says that the user chose the items, so that none is suspected of being a covariate.
    """
    codes, found = read_columns(frame, items)
    check_values(found, named=named, binary=binary)
    recoded: dict[tuple[Any, ...], list[Hashable]] = {}
    values, labels = [], []
    for row, column, scale in zip(codes, found, _scales(found, binary, common_scale), strict=True):
        if scale != column.values:
            row[:] = np.append(np.searchsorted(scale, column.values), -1)[row]
        label_of = dict(zip(column.values, column.labels, strict=True))
        values.append(scale)
        labels.append(tuple(label_of.get(value, value) for value in scale))
        if len(column.values) > 1 and [*map(show, labels[-1])] != [*map(str, range(len(scale)))]:
            recoded.setdefault(labels[-1], []).append(column.name)
    notes = [
        f"Recoded {', '.join(f'{show(label)} as {k}' for k, label in enumerate(scale))} in "
        f"{'all items' if len(names) == len(items) else listing(names)}."
        for scale, names in recoded.items()
    ]
    return Responses(codes, tuple(items), tuple(values), tuple(labels)), notes


def _scales(found: list[Column], binary: bool, common_scale: bool) -> list[tuple[float, ...]]:
    """Each item's categories, including those that it offered and nobody chose.

    An item that uses part of the commonest scale is taken to be on it. In a rating scale model
    that would change the fit, so there it holds only for an item that spans the scale, or that has
    three or more categories and shares its range with no other.
    """
    varying = [column.values for column in found if len(column.values) > 1]
    if binary or not varying:
        return [column.values for column in found]
    spans = [(values[0], values[-1]) for values in varying]
    low, high = max(sorted(set(spans), reverse=True), key=spans.count)
    scales = []
    for column in found:
        values = column.values
        if len(values) > 1:
            first, last = values[0], values[-1]
            alone = spans.count((first, last)) == 1 or not common_scale
            if low <= first and last <= high and len(values) > 2 and alone:
                first, last = low, high
            pool = {v for other in varying if (other[0], other[-1]) == (first, last) for v in other}
            pool.update(values)
            whole = all(value == int(value) for value in pool)
            if whole and 1 in np.diff(sorted(pool)) and last - first < MOST_CATEGORIES:
                pool.update(map(float, range(int(first), int(last) + 1)))
            values = tuple(sorted(pool))
        scales.append(values)
    return scales
