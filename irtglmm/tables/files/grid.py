"""The cells of a text file or a sheet, before the table among them is found."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from irtglmm.tables.files.cells import clean


@dataclass(frozen=True)
class Column:
    """A column of text as its distinct values and each row's position among them.

    Responses take few values, so that every decision about a cell is made once per value.
    """

    values: list[str]
    codes: NDArray[Any]

    @classmethod
    def of(cls, cells: pd.Series | Sequence[str]) -> "Column":
        """Clean and index some text."""
        if isinstance(cells, pd.Series) and isinstance(cells.dtype, pd.CategoricalDtype):
            codes, raw = cells.cat.codes.to_numpy(), cells.cat.categories
        else:
            codes, raw = pd.factorize(np.asarray(cells, dtype=object))
        merged, values = pd.factorize(np.array([clean(v) for v in raw.tolist()], dtype=object))
        return cls(values.tolist(), merged.astype(np.min_scalar_type(len(values)))[codes])

    def counts(self) -> NDArray[np.intp]:
        """Count the rows that hold each value."""
        return np.bincount(self.codes, minlength=len(self.values))

    def take(self, rows: NDArray[np.intp]) -> "Column":
        """Keep some rows, and only the values that they hold."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.values)) > 0
        values = [value for value, kept in zip(self.values, used.tolist(), strict=True) if kept]
        return Column(values, (used.cumsum() - 1).astype(codes.dtype)[codes])

    def equals(self, text: str) -> NDArray[np.bool_]:
        """Mark the rows that hold some text."""
        if text not in self.values:
            return np.zeros(len(self.codes), dtype=bool)
        return self.codes == self.values.index(text)


@dataclass(frozen=True)
class Grid:
    """Rows of cells, with what the format tells about them."""

    columns: list[Column]
    lines: NDArray[Any]  # each row's number, as an editor or a spreadsheet shows it
    widths: NDArray[Any]  # the number of cells written in each row
    sep: str | None = None  # None for a sheet
    quoted_text: bool = False  # all text is in quotes and no "NA" is, as when R writes a file

    def rows(self, positions: Iterable[int]) -> list[list[str]]:
        """Give the text of a few rows."""
        index = np.fromiter(positions, dtype=np.intp)
        columns = [[c.values[code] for code in c.codes[index].tolist()] for c in self.columns]
        return [list(row) for row in zip(*columns, strict=True)]

    def place(self, position: int) -> str:
        """Name a row for a message."""
        return f"{'row' if self.sep is None else 'line'} {self.lines[position]}"
