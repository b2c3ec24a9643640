"""From columns of text to numbers, labels and missing values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtglmm.errors import counted, show
from irtglmm.tables.files import cells
from irtglmm.tables.files.grid import Column
from irtglmm.tables.files.labels import text_series
from irtglmm.tables.files.missing import MissingCodes
from irtglmm.tables.files.notes import Notes


@dataclass(frozen=True)
class Style:
    """What is known of how a file writes its cells."""

    place: Callable[[int], str]  # names a row of the table for a message
    decimal: str | None = None
    sep: str | None = None
    quoted_text: bool = False


class _Reading:
    """The distinct values of a column, sorted into numbers, signs for missing, and words."""

    def __init__(self, column: Column, codes: MissingCodes) -> None:
        values = column.values
        simple = cells.SIMPLE.fullmatch
        self.column, self.codes, self.counts = column, codes, column.counts()
        self.point = np.array([float(value) if simple(value) else np.nan for value in values])
        self.comma = self.point.copy()
        self.marks = {"."} if (self.point % 1 > 0).any() else set()
        self.identifier = False
        self.signs = np.zeros(len(values), dtype=bool)
        self.declared = np.zeros(len(values), dtype=bool)
        folded = {text.casefold() for text in codes.texts}
        for k in np.flatnonzero(np.isnan(self.point)).tolist():
            text = values[k].casefold()
            if text and text in folded:
                self.declared[k] = True
            elif text in cells.MISSING:
                self.signs[k] = True
            elif cells.IDENTIFIER.fullmatch(text):
                self.identifier, self.point[k], self.comma[k] = True, np.inf, np.inf
            elif number := cells.parse_number(values[k]):
                self.point[k], self.comma[k] = number.point, number.comma
                self.marks |= {number.mark} - {""}
        self.words = np.isnan(self.point) & ~self.signs & ~self.declared
        self.has_numbers = not np.isnan(self.point).all()
        # 'NA' beside 'None' and nothing else are two groups.
        groups = not self.has_numbers and len(set(self.texts(self.signs)) - {""}) > 1
        self.numeric = not (self.words.any() or self.identifier or groups)

    def texts(self, which: np.ndarray) -> list[str]:
        return [self.column.values[k] for k in np.flatnonzero(which)]

    def example(self, which: np.ndarray, style: Style) -> str:
        row = int(which[self.column.codes].argmax())
        return f"{show(self.column.values[self.column.codes[row]][:40])} in {style.place(row)}"


def convert_columns(
    table: Mapping[str, Column], missing: Mapping[str, MissingCodes], style: Style, notes: Notes
) -> dict[str, pd.Series]:
    """Give each column its type. Decimal marks and 'NA' are judged by the whole file."""
    readings = {name: _Reading(column, missing[name]) for name, column in table.items()}
    numeric = [reading for reading in readings.values() if reading.numeric]
    marks = {mark for reading in numeric for mark in reading.marks} - {"?"}
    signs = {text for reading in numeric for text in reading.texts(reading.signs)}
    converted = {}
    for name, reading in readings.items():
        mark = _decimal_mark(name, reading, marks, style, notes) if reading.numeric else None
        if mark is None:
            converted[name] = _as_text(name, reading, signs, style, notes)
        else:
            converted[name] = _as_numbers(name, reading, mark, notes)
    return converted


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    """Turn whole numbers without gaps into integers."""
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def _decimal_mark(
    name: str, reading: _Reading, in_file: set[str], style: Style, notes: Notes
) -> str | None:
    """Choose a column's decimal mark, or None if its cells had better stay text."""
    own = reading.marks - {"?"}
    if style.decimal is not None:
        return None if style.decimal == "." and "," in own else style.decimal
    if "," in own:
        listed = style.sep == "," and "." in in_file  # '1,3' may be two options ticked
        sentence = (
            "Cells such as '1,2' were kept as text, since the file has decimal points: {}."
            if listed
            else "Numbers were read with a decimal comma: {}."
        )
        size = reading.counts[~np.isnan(reading.point)].sum()
        notes.count(sentence, name, size, doubtful=style.sep == "," or "." in in_file)
        if listed:
            return None
    if "?" not in reading.marks:
        return "."

    unclear = np.abs(reading.point - reading.comma) > 0
    written = {text[-4] for text in reading.texts(unclear)}
    evidence = own or (in_file - {","} if style.sep == "," else in_file)
    usual = "," if style.sep == ";" else "."
    opening = f"In {show(name)}, {reading.example(unclear, style)}"
    if len(evidence) == 1:
        (mark,) = evidence
    elif written == {usual}:
        mark = usual
    elif written == {"."}:
        notes.add(f"{opening} was read with a decimal point. If not, set decimal.", doubtful=True)
        return "."
    else:
        notes.add(
            f"{opening} may have a decimal mark or a thousands mark, so the column was kept as "
            "text. Set decimal to read it as numbers.",
            doubtful=True,
        )
        return None
    if written != {mark}:
        notes.add(
            f"{opening} was read with a thousands mark, since the file's decimal mark is "
            f"{show(mark)}. If that is wrong, set decimal.",
            doubtful=True,
        )
    return mark


def _as_numbers(name: str, reading: _Reading, mark: str, notes: Notes) -> pd.Series:
    values = reading.point if mark == "." else reading.comma
    declared = reading.declared | np.isin(values, reading.codes.numbers)
    reading.codes.report(name, reading.counts[declared].sum(), notes)
    _report_signs(name, reading, reading.signs, notes)
    values = whole_if_possible(np.where(declared, np.nan, values))
    return pd.Series(values[reading.column.codes], copy=False)


def _as_text(
    name: str, reading: _Reading, missing_elsewhere: set[str], style: Style, notes: Notes
) -> pd.Series:
    declared = reading.declared | np.isin(reading.point, reading.codes.numbers)
    reading.codes.report(name, reading.counts[declared].sum(), notes)
    absent = reading.signs.copy()
    words = reading.texts(reading.words)
    truth = len(words) <= 6 and {word.casefold() for word in words} <= {"true", "false"}
    if not truth or not (words or reading.has_numbers):
        for k in np.flatnonzero(reading.signs):
            text = reading.column.values[k]
            bare = style.quoted_text and text == "NA"
            if text and not bare and text.casefold() not in cells.SHEET_ERRORS:
                absent[k] = False
                notes.count(
                    f"{show(text)} was kept as text: {{}}. Declare it missing if it is no label.",
                    name,
                    reading.counts[k],
                    doubtful=text in missing_elsewhere,
                )
    _report_signs(name, reading, absent, notes)
    strays = reading.counts[reading.words].sum()
    if strays and 3 * strays <= reading.counts[np.isfinite(reading.point)].sum():
        notes.add(
            f"{show(name)} was kept as text: among its numbers it has "
            f"{counted(strays, 'other cell')}, such as {reading.example(reading.words, style)}. "
            "Correct such cells or declare them missing.",
            doubtful=True,
        )
    return text_series(name, reading.column, absent | declared, notes)


def _report_signs(name: str, reading: _Reading, absent: np.ndarray, notes: Notes) -> None:
    for k in np.flatnonzero(absent):
        if text := reading.column.values[k]:
            unusual = text.casefold() not in cells.USUAL_MISSING
            sentence = f"{show(text)} was read as missing: {{}}."
            notes.count(sentence, name, reading.counts[k], doubtful=unusual)
