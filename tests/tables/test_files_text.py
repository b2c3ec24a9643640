"""Untidy text files give the clean file's table, or an error that names the cause."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

from irtglmm import datasets
from irtglmm.errors import DataWarning, InputError
from irtglmm.tables.files import limits, read_table

HEAD = "id,gender,city,age,q1,q2,q3\n"
BODY = (
    "001,female,Zürich,35.5,1,0,0\n"
    "002,male,Köln,19.25,0,,1\n"
    "003,female,Köln,41,1,1,0\n"
    "004,male,Zürich,22.5,0,1,1\n"
    "005,female,Köln,28,1,1,1\n"
    "006,female,Köln,30,1,0,1\n"
)
CLEAN = HEAD + BODY
TABLE = pd.read_csv(io.StringIO(CLEAN), dtype={"id": str})
SEMICOLONS = CLEAN.replace(",", ";")
QUESTIONS = 'Number,Your gender?,"Town, or city","Your age\nin years",Is it?,Was it?,Will it?\n'
IMPORT_IDS = ",".join(['"{""ImportId"":""QID1"",""timeZone"":""UTC""}"'] * 7) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, warns=None, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if warns is None:
            return read_table(path, *arguments, **options)
        with pytest.warns(DataWarning) as caught:
            frame = read_table(path, *arguments, **options)
        assert any(warns in str(warning.message) for warning in caught)
        assert all(str(warning.message) in frame.attrs["notes"] for warning in caught)
        return frame

    return read


def notes(frame):
    return " ".join(frame.attrs["notes"])


SAME = {
    "clean": (CLEAN, None),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), None),
    "UTF-16": (CLEAN.replace(",", "\t").encode("utf-16"), None),
    "UTF-16 unmarked": (CLEAN.encode("utf-16-be"), None),
    "UTF-32": (CLEAN.encode("utf-32"), None),
    "cp1252": (CLEAN.encode("cp1252"), "cp1252"),
    "one stray byte": (CLEAN.encode().replace("ö".encode(), b"\xf6", 1), "line 3"),
    "split accent": (CLEAN.replace("ö", "o\u0308", 1), None),
    "CRLF": (CLEAN.replace("\n", "\r\n"), None),
    "CR": (CLEAN.replace("\n", "\r"), None),
    "no last line end": (CLEAN.rstrip(), None),
    "semicolons": (SEMICOLONS, None),
    "decimal commas": (SEMICOLONS.replace(".", ","), None),
    "titles with commas": ("A, b\nC, d\n" + SEMICOLONS.replace(".", ","), None),
    "bars": (CLEAN.replace(",", "|"), None),
    "spaces": (CLEAN.replace(",,", ",NA,").replace(",", "   "), None),
    "sep line": ("sep=;\n" + SEMICOLONS, None),
    "padding": (CLEAN.replace(",", " ,\u00a0 "), None),
    "blank rows": ("\n" + CLEAN.replace("003", "\n  \n,,,,,,\n003") + ",,,,,,\n\n", None),
    "separator at the end": (CLEAN.replace("\n", ",\n"), None),
    "separator at the end of data": (HEAD + BODY.replace("\n", ",\n"), None),
    "separator at the end of names": (HEAD.replace("\n", ",\n") + BODY, None),
    "letter case": (CLEAN.replace("female", "Female ", 1), "'Female' as 'female'"),
    "title": ("Reading test\n\n" + CLEAN, None),
    "padded title": ("Reading test,,,,,,\n" + CLEAN, None),
    "export details": ("Year,2024\nForm,B\n\n" + CLEAN, "line 1, 'Year, 2024'"),
    "group names": ("Person,,,,Items,,\n" + CLEAN, "above the table"),
    "repeated group names": ("P,P,P,P,Item,Item,Item\n" + CLEAN, "above the table"),
    "Qualtrics": (HEAD + QUESTIONS + IMPORT_IDS + BODY, None),
    "question text": (HEAD + QUESTIONS + BODY, "descriptions"),
    "units": (HEAD + ",,,years,,,\n" + BODY, "descriptions"),
    "totals": (CLEAN + "Total,,,176.25,4,3,4\n", "line 8, 'Total"),
    "totals without a label": (CLEAN + ",,,,4,3,4\n", "totals"),
    "means in another language": (CLEAN + "Keskiarvo,,,,0.67,0.6,0.67\n", "totals"),
    "summaries": (CLEAN + "Mean,,,29,.7,.6,.7\nMax,,,41,1,1,1\n", "2 rows"),
    "remarks": (CLEAN + "\nNote: 1 = right, 0 = wrong\nSource: a school\n", "2 rows"),
    "joined files": (CLEAN.replace("004", "\ufeff" + HEAD + "004"), "repeats"),
    "pandas row numbers": (TABLE.to_csv(), None),
}


@pytest.mark.parametrize("name", SAME)
def test_untidy_file_gives_the_clean_table(read, name):
    content, warning = SAME[name]
    pd.testing.assert_frame_equal(read(content, warns=warning), TABLE)


REFUSED = {
    "empty": ("\n \n", "empty"),
    "names only": (HEAD, "no rows of data"),
    "short row": (CLEAN.replace("41,1,", "41,"), "Line 4 has 6 cells where the table has 7"),
    "cut short": (CLEAN[:-5], "Line 7 has 5 cells"),
    "long row": (CLEAN.replace("19.25", "19,25"), "Line 3 has 8 cells"),
    "long row ending empty": (CLEAN.replace("22.5,0,1,1", "22,5,0,1,"), "Line 5 has 8 cells"),
    "every row long": ("id,age,q1\n1,35,5,0\n2,19,2,1\n3,20,1,1\n", "Line 2 has 4 cells"),
    "open quote": (CLEAN.replace("id", '"id"').replace("Köln", '"Köln', 1), "line 3 is not closed"),
    "open quote at the end": (CLEAN + '007,male,"Ulm,20,1,1,1\n', "line 8 is not closed"),
    "lines in quotes": ("".join(f'"{line}"\n' for line in CLEAN.split()), "in one column"),
    "Cyrillic": ("пол,q1\nжен,1\nмуж,0\n".encode("cp1251"), "name its encoding"),
    "Japanese": ("性別,q1\n女性,1\n男性,0\n".encode("cp932"), "encoding"),
    "katakana": ("name,q1\nサカイ,1\n".encode("cp932"), "encoding"),
    "names or data": ("1,2,3\n3,1,2\n1,3,3\n2,1,1\n", "could be column names or a respondent"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(100), r"\.xls"),
    "gzip": (b"\x1f\x8b\x08" + bytes(100), "compressed"),
    "picture": (bytes(range(256)), "not a text"),
    "web page": ("<!DOCTYPE html>\n<p>a,b\n1,2", "HTML"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_unreadable_file_is_refused_with_its_cause(read, name):
    content, cause = REFUSED[name]
    with pytest.raises(InputError, match=f"data.csv: .*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"header": 0}, "counted from 1"),
        ({"header": 99}, "not in the file"),
        ({"sep": ";;"}, "one punctuation mark"),
        ({"sep": ";"}, "Check sep"),
        ({"decimal": ";"}, "decimal mark"),
        ({"encoding": "runes"}, "no encoding 'runes'"),
        ({"encoding": "ascii"}, "Line 2 is not valid ascii"),
        ({"sheet": "a"}, "does not apply"),
        ({"missing": {"q11": [9]}}, "Did you mean 'q1'"),
        ({"missing": [None]}, "number or text"),
    ],
)
def test_bad_option_is_named(read, options, cause):
    with pytest.raises(InputError, match=cause):
        read(CLEAN, **options)


def test_bad_path_is_named(tmp_path):
    with pytest.raises(InputError, match="absent.csv: No such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="Check the path"):
        read_table(tmp_path)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_CELLS", "MAX_COLUMNS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 5)
    with pytest.raises(InputError, match="limit"):
        read(CLEAN)


@pytest.mark.parametrize("name", ["lsat7", "spisa", "epilepsy", "verbagg", "cbpp", "sleepstudy"])
def test_real_data_come_through_without_a_note(read, name):
    data = datasets.load(name)
    frame = read(data.to_csv(index=False))
    pd.testing.assert_frame_equal(frame, data)
    assert frame.attrs["notes"] == []


def test_options_override_what_is_found(read):
    assert read("пол;q1\nжен;1\n".encode("cp1251"), encoding="cp1251")["пол"].tolist() == ["жен"]
    assert read("1,2,3\n3,1,2\n", header=1).to_dict("list") == {"1": [3], "2": [1], "3": [2]}
    assert read("1,2,3\n3,1,2\n", header=False)["column3"].tolist() == [3, 2]
    assert read("a,b\nc:d\n1:2\n", sep=":", header=2).to_dict("list") == {"c": [1], "d": [2]}


@pytest.mark.parametrize("rows", ["0,1,0\n1,1,0\n0,0,1\n", "yes,no,no\nno,no,no\nyes,no,yes\n"])
def test_file_without_names_loses_no_respondent(read, rows):
    assert read(rows, warns="column1").shape == (3, 3)


@pytest.mark.parametrize("names", ["1,2,3", "id,1,2", "101,102,201", "1.1,1.2,1.10"])
def test_items_may_be_named_by_numbers(read, names):
    frame = read(names + "\n" + "0,1,0\n1,0,1\n" * 5)
    assert (list(frame), len(frame)) == (names.split(","), 10)


@pytest.mark.parametrize(
    "row",
    [
        "P9,,,",
        "Max,1,0,1",
        "SD,1,0,1",
        "P9,NA,NA,NA",
        "NA,NA,NA,NA",
        "Ann Lee,1,,",
        "P9,x,x,x",
        ",1,1,0",
    ],
)
@pytest.mark.parametrize("first", [True, False])
def test_odd_respondent_at_either_end_is_kept(read, row, first):
    body = "P1,1,0,1\nP2,0,1,1\nP3,0,0,0\nP4,0,0,0\n"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        assert len(read("id,a,b,c\n" + (f"{row}\n{body}" if first else f"{body}{row}\n"))) == 5


def test_group_called_average_is_no_footer(read):
    assert len(read("level,q1\nlow,0\naverage,1\nhigh,1\naverage,0\n")) == 4


def test_question_text_over_answers_in_words(read):
    content = "a,b,c\nIs it?,Was it?,Will it?\n" + "yes,no,no\nno,yes,yes\n" * 6
    assert read(content, warns="descriptions").shape == (12, 3)


def test_na_is_a_group_among_text_and_missing_among_numbers(read):
    frame = read("region,dose,q1\nNA,None,1\nEU,low,NA\nNA,None,0\n", warns="'NA' was kept as text")
    assert frame["region"].tolist() == ["NA", "EU", "NA"]
    assert frame["dose"].tolist() == ["None", "low", "None"]
    np.testing.assert_array_equal(frame["q1"], [1, np.nan, 0])
    assert read("g,q\nNA,1\nNone,0\n")["g"].tolist() == ["NA", "None"]


def test_file_from_r(read):
    frame = read('"g" "q1"\n"1" "f" 1\n"2" NA 0\n"3" "m" NA\n')
    assert frame.isna().to_dict("list") == {"g": [False, True, False], "q1": [False, False, True]}
    assert read('"g","q1"\n"NA",1\n"EU",0\n')["g"].tolist() == ["NA", "EU"]


def test_ids_keep_every_digit_and_letter(read):
    ids = [str(k) for k in range(1000, 1500)] + ["0999"]
    assert read("id,q\n" + "".join(f"{k},1\n" for k in ids))["id"].tolist() == ids
    long = ["12345678901234567890", "12345678901234567891"]
    assert read("id,q\n" + "".join(f"{k},1\n" for k in long))["id"].tolist() == long
    assert read("id,q\n" + "aB,1\nAb,0\n" * 5)["id"].nunique() == 2
    assert read("id,q\n01,1\nNA,NA\n02,0\n")["id"].isna().tolist() == [False, True, False]


def test_missing_codes_for_all_columns_or_some(read):
    content = "id,age,q1,q2\n9,99,9.0,x\n10,20,1,-99\n11,30,0,1\n"
    some = read(content, {"q1": [9], "q2": ["X", "-99"]})
    assert some.isna().sum().tolist() == [0, 0, 1, 2]
    assert some["q2"].dtype == float
    assert "1 in 'q1'" in notes(some) and "2 in 'q2'" in notes(some)
    assert read(content, [9, 99, -99, "x"]).isna().sum().tolist() == [1, 1, 1, 2]
    assert read("id,q\n009,9\n010,1\n", 9)["id"].tolist() == ["009", "010"]


@pytest.mark.parametrize(
    ("content", "options", "warning", "expected"),
    [
        ("x,y\n1.234,1\n2.500,0\n", {}, None, [1.234, 2.5]),
        ("x;y\n1,234;1\n2,500;0\n", {}, None, [1.234, 2.5]),
        ("x;y\n1.234;1\n999;0\n", {}, "decimal point", [1.234, 999]),
        ("x;y\n1.234;1,5\n999;0\n", {}, "thousands mark", [1234, 999]),
        ("x;y\n1.234;1\n999;0\n", {"decimal": ","}, None, [1234, 999]),
        ("x;y\n1.234,5;1\n1 000;0\n", {}, None, [1234.5, 1000]),
        ('x,y\n"1,234",1\n999,0\n', {}, "Set decimal", ["1,234", "999"]),
        ('x,y\n"1,234",1\n999,0\n', {"decimal": "."}, None, [1234, 999]),
        ('x,y\n"1,3",1.5\n2,0\n', {}, "kept as text", ["1,3", "2"]),
        ("x;y\n1,5;1\n2.5;0\n", {}, "decimal comma", [1.5, 2.5]),
        ("x,y\n\u22121,1\n\uff12,0\n1e2,1\n", {}, None, [-1, 2, 100]),
        ("x,y\n12e456,1\n34e567,0\n", {}, None, ["12e456", "34e567"]),
        ("x,y\nTRUE,1\nfalse,0\n", {}, None, [True, False]),
        ("x,y\n1,1\n2,0\n3,1\nc. 4,1\n", {}, "'c. 4' in line 5", ["1", "2", "3", "c. 4"]),
    ],
)
def test_numbers(read, content, options, warning, expected):
    assert read(content, warns=warning, **options)["x"].tolist() == expected


def test_unusual_signs_for_missing_get_a_warning(read):
    frame = read("x,y\n1,TRUE\n-,NA\n#DIV/0!,FALSE\n", warns="'-' was read as missing: 1 in 'x'")
    assert frame.isna().sum().tolist() == [2, 1]


def test_names_are_made_distinct(read):
    frame = read("q,q,,q_2\n1,2,3,4\n5,6,7,8\n", warns="More than one column is named 'q'")
    assert frame.iloc[0].to_dict() == {"q": 1, "q_2_": 2, "column3": 3, "q_2": 4}


def test_stray_quotes_swallow_no_rows(read):
    frame = read('q1\tq2\tmajor\n1\t0\t"art\n0\t0\tlaw\n1\t1\tmusic"\n', warns="Quotation marks")
    assert frame["q1"].tolist() == [1, 0, 1]


def test_random_tables_come_back_as_written(read):
    rng = np.random.default_rng(1)
    remarks = np.array(["fine", 'a "b"', "one, two; three", "first\nsecond, third", "a\tb", None])
    for _ in range(40):
        n, k = rng.integers(4, 260), rng.integers(1, 8)
        items = np.where(rng.random((n, k)) < rng.random(), np.nan, rng.integers(0, 3, (n, k)))
        data = pd.DataFrame(items).add_prefix("q")
        data = data.assign(id=[f"p{i}" for i in range(n)], x=rng.normal(size=n).round(2))
        data["remark"] = ["fine", *rng.choice(remarks, n - 1)]
        data = data.fillna(np.nan)[list(rng.permutation(data.columns))]
        sep, decimal = [(",", "."), (";", ","), ("\t", "."), ("\t", ",")][rng.integers(4)]
        frame = read(data.to_csv(index=False, sep=sep, decimal=decimal))
        pd.testing.assert_frame_equal(frame, data, check_dtype=False)
