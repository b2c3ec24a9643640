"""The cells of one sheet of an Excel workbook."""

import datetime
import io
import re
import warnings
import zipfile
from itertools import islice, zip_longest
from typing import Any

import numpy as np

from irtglmm.errors import InputError, listing, show, unknown
from irtglmm.tables.files.cells import is_number, parse_number
from irtglmm.tables.files.grid import Column, Grid
from irtglmm.tables.files.limits import check_shape, check_unpacked
from irtglmm.tables.files.notes import Notes

# The streaming reader reports neither of these, so they are sought in the sheet's XML.
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f(?:[^<>]*/>|[^<>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(content: bytes, sheet: str | int | None, notes: Notes) -> Grid:
    """Read a sheet, given by name or by its number from 1, into a grid."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            check_unpacked(len(content), sum(member.file_size for member in archive.infolist()))
            if not any(re.fullmatch(r"xl/workbook\d*\.xml", name) for name in archive.namelist()):
                raise InputError(
                    "This is a zip archive or a workbook of another kind than xlsx. Unpack it, "
                    "or save the table as xlsx or CSV."
                )
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _choose_sheet(book.worksheets, sheet, notes)
            merged = _merged_ranges(archive.read(chosen._worksheet_path))
            rows = _read_rows(chosen)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise InputError(f"The workbook is damaged ({error}). Save it again.") from None
    if not rows:
        raise InputError(f"The sheet {show(chosen.title)} is empty.")
    _fill_merged(rows, merged, notes)
    columns = [Column.of(cells) for cells in zip_longest(*rows.values(), fillvalue="")]
    return Grid(columns, np.array(list(rows)), np.full(len(rows), len(columns)))


def _choose_sheet(sheets: list[Any], wanted: str | int | None, notes: Notes) -> Any:
    """Find the sheet that was asked for, or else the first visible one that holds data."""
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs declare a range smaller than the data
    titles = [sheet.title for sheet in sheets]
    if wanted in titles:
        return sheets[titles.index(wanted)]
    if wanted is not None:
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
            return sheets[int(wanted) - 1]
        raise unknown("sheet", wanted, titles)
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    merits = [_merit(sheet) for sheet in visible]
    chosen = visible[merits.index(max(merits))]
    if len(sheets) > 1:
        others = [title for title in titles if title != chosen.title]
        notes.add(
            f"The sheet {show(chosen.title)} was read, and not {listing(others)}. "
            "Name a sheet to read another.",
            doubtful=sum(merit >= 2 for merit in merits) > 1,
        )
    return chosen


def _merit(sheet: Any) -> int:
    """Rank a sheet: 0 empty, 1 remarks, 2 a table, 3 a table that is largely numbers."""
    rows = [[_text(c) for c in row if c.value is not None] for row in islice(sheet.rows, 100)]
    if sum(len(row) > 1 for row in rows) < 2:
        return int(any(rows))
    cells = [cell for row in rows for cell in row]
    return 2 + (sum(map(is_number, cells)) > len(cells) / 2)


def _read_rows(sheet: Any) -> dict[int, list[str]]:
    """Read the rows that hold anything, by their number."""
    rows: dict[int, list[str]] = {}
    distinct: dict[str, str] = {}
    width = 0
    for number, cells in enumerate(sheet.rows, 1):
        row = [distinct.setdefault(text, text) for text in map(_text, cells)]
        while row and not row[-1]:
            row.pop()
        if row:
            rows[number], width = row, max(width, len(row))
            check_shape(len(rows), width)
    return rows


def _text(cell: Any) -> str:
    """Write a cell as a CSV file would hold it."""
    value = cell.value
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if float(value).is_integer():
        shape = cell.number_format or ""  # a format such as 0000 shows an id's leading zeros
        return str(int(value)).zfill(len(shape) if not shape.strip("0") else 0)
    number = parse_number(repr(value))
    # The exponent keeps a stored 1.234 from ever being taken for 1234.
    return f"{value!r}e0" if number and number.mark == "?" else repr(value)


def _merged_ranges(xml: bytes) -> list[str]:
    """List a sheet's merged cells, having checked that its formulas have values."""
    if b"<f" in xml and (formula := _UNCALCULATED.search(xml)):
        raise InputError(
            f"The formula in cell {formula[1].decode()} has never been calculated. Open the "
            "workbook in a spreadsheet program and save it."
        )
    return [found.decode() for found in _MERGED.findall(xml)]


def _fill_merged(rows: dict[int, list[str]], ranges: list[str], notes: Notes) -> None:
    """Repeat a cell that is merged downwards in each row that it spans."""
    from openpyxl.utils import range_boundaries

    last, filled = max(rows), 0
    for left, top, _, bottom in map(range_boundaries, ranges):
        if len(rows.get(top, ())) < left:
            continue
        for row in filter(None, map(rows.get, range(top + 1, min(bottom, last) + 1))):
            row.extend([""] * (left - len(row)))
            row[left - 1] = rows[top][left - 1]
            filled += 1
    if filled:
        notes.add("Cells merged across rows were repeated in each of those rows.")
