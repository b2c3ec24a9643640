import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest

from irtglmm import datasets
from irtglmm.errors import DataWarning, InputError
from irtglmm.tables.files import read_table

ROWS = [["id", "group", "q1", "q2"], ["01", "NA", 1, 0], ["02", "EU", 0, 1], ["03", "EU", 1, 1]]
TABLE = pd.DataFrame(ROWS[1:], columns=ROWS[0])


@pytest.fixture
def save(tmp_path):
    def save(change=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        if change:
            change(book.worksheets[0])
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return save


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members["xl/worksheets/sheet1.xml"]
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(old, new))
    return path


def test_real_data_whatever_the_extension(tmp_path):
    data = datasets.load("epilepsy")
    data.to_excel(tmp_path / "data.xlsx", index=False)
    pd.testing.assert_frame_equal(read_table((tmp_path / "data.xlsx").rename(tmp_path / "x")), data)


def test_table_away_from_the_corner_with_title_and_totals(save):
    rows = [["Reading test"], [], *([None, *row] for row in ROWS), [], [None, "Total", None, 2, 2]]
    with pytest.warns(DataWarning, match="row 8, 'Total"):
        pd.testing.assert_frame_equal(read_table(save(data=rows)), TABLE)


def test_sheets(save):
    path = save(about=[["Exported today"]], data=ROWS)
    for sheet in (None, "data", 2, "2"):
        pd.testing.assert_frame_equal(read_table(path, sheet=sheet), TABLE)
    with pytest.raises(InputError, match="Did you mean 'data'"):
        read_table(path, sheet="Date")
    path = save(codebook=[["name", "meaning"], ["q1", "Is it?"]], data=ROWS)
    with pytest.warns(DataWarning, match="'data' was read, and not 'codebook'"):
        pd.testing.assert_frame_equal(read_table(path), TABLE)
    with pytest.raises(InputError, match="'data' is empty"):
        read_table(save(data=[]))


def test_cells_are_read_as_the_sheet_shows_them(save):
    def change(sheet):
        sheet["A2"].number_format = sheet["A3"].number_format = "000"
        sheet.merge_cells("B2:B3")

    rows = [
        ["id", "school", "stored", "typed", "day", "ok"],
        [7, "North", 1.234, "1,5", datetime.date(2024, 1, 31), True],
        [12, None, 2.345, " 2", datetime.date(2024, 2, 1), False],
    ]
    assert read_table(save(change, data=rows)).to_dict("list") == {
        "id": ["007", "012"],
        "school": ["North", "North"],
        "stored": [1.234, 2.345],
        "typed": [1.5, 2.0],
        "day": ["2024-01-31", "2024-02-01"],
        "ok": [True, False],
    }


def test_formula_needs_a_stored_value(save):
    path = save(data=[*ROWS, ["04", "EU", 1, "=1-C5"]])
    with pytest.raises(InputError, match="cell D5 has never been calculated"):
        read_table(path)
    with zipfile.ZipFile(path) as archive:
        empty = archive.read("xl/worksheets/sheet1.xml").split(b"</f>")[1].split(b"</c>")[0]
    assert read_table(rewrite(path, b"</f>" + empty, b"</f><v>0</v>"))["q2"].iloc[-1] == 0


def test_wrongly_declared_range_loses_no_row(save):
    pd.testing.assert_frame_equal(read_table(rewrite(save(data=ROWS), b"A1:D4", b"A1:B2")), TABLE)


def test_damaged_and_foreign_archives(save, tmp_path):
    with pytest.raises(InputError, match="damaged"):
        read_table(rewrite(save(data=ROWS), b"</sheetData>", b"<"))
    with zipfile.ZipFile(tmp_path / "data.ods", "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(InputError, match="another kind"):
        read_table(tmp_path / "data.ods")


def test_workbook_that_unpacks_too_far_is_refused(save):
    path = save(data=ROWS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(30_000_000))
    with pytest.raises(InputError, match="unpacks to 30,0"):
        read_table(path)
