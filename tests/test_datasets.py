import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from irtglmm import datasets
from irtglmm.errors import InputError
from validation.npas import npas_sample

NAMES = [f"Q{j}" for j in range(1, 27)] + [f"TIPI{j}" for j in range(1, 11)] + ["major"]
ROWS = [[4] * 26 + [7] * 10 + ['"art'], [0] + [5] * 35 + ["law"], [3] * 26 + [2] * 10 + ['x"']]
TABLE = "".join("\t".join(map(str, row)) + "\n" for row in [NAMES, *ROWS]).encode()


def zipped(content, name="NPAS-data-16December2018/data.csv"):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("NPAS-data-16December2018/codebook.txt", "words")
        archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Point the download at a loopback server, and the cache at an empty folder."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            httpd.requests += 1
            self.send_response(httpd.status)
            self.end_headers()
            self.wfile.write(httpd.body)

        def log_message(self, *arguments):
            pass

    httpd = HTTPServer(("127.0.0.1", 0), Handler)
    httpd.requests, httpd.status, httpd.body = 0, 200, zipped(TABLE)
    threading.Thread(target=httpd.serve_forever, args=(0.005,), daemon=True).start()
    monkeypatch.setattr(datasets, "_NPAS_URL", f"http://127.0.0.1:{httpd.server_port}/npas.zip")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("IRTGLMM_NPAS", raising=False)
    yield httpd
    httpd.shutdown()
    httpd.server_close()


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("lsat7", (1000, 5)),
        ("spisa", (1075, 50)),
        ("epilepsy", (236, 8)),
        ("verbagg", (7584, 9)),
        ("verbal_aggression", (316, 26)),
        ("cbpp", (56, 4)),
        ("sleepstudy", (180, 3)),
    ],
)
def test_every_set_loads_complete(name, shape):
    frame = datasets.load(name)
    assert frame.shape == shape
    assert frame.notna().all().all()


def test_both_forms_of_verbal_aggression_hold_the_same_responses():
    wide, long = datasets.load("verbal_aggression"), datasets.load("verbagg")
    assert list(wide.columns[:3]) == ["S1WantCurse", "S1DoCurse", "S1WantScold"]
    assert wide["gender"].value_counts().to_dict() == {"female": 243, "male": 73}
    for item, rows in long.groupby("item"):
        answers = wide[item.replace("want", "Want")].map({0: "no", 1: "perhaps", 2: "yes"})
        assert answers.tolist() == rows["resp"].tolist()
        assert wide["anger"].tolist() == rows["Anger"].tolist()


def test_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'lsat7'"):
        datasets.load("LSAT")


@pytest.mark.parametrize("content", [TABLE, zipped(TABLE)], ids=["table", "archive"])
def test_unbalanced_quotes_lose_no_row(content, tmp_path, server):
    (tmp_path / "npas").write_bytes(content)
    assert datasets.load_npas(tmp_path / "npas")["Q1"].tolist() == [4, 0, 3]
    assert server.requests == 0


def test_path_comes_before_the_environment(tmp_path, monkeypatch, server):
    (tmp_path / "npas.tsv").write_bytes(TABLE)
    monkeypatch.setenv("IRTGLMM_NPAS", str(tmp_path / "absent.tsv"))
    assert len(datasets.load_npas(tmp_path / "npas.tsv")) == 3
    with pytest.raises(InputError, match="absent.tsv cannot be read"):
        datasets.load_npas()
    assert server.requests == 0


def test_download_happens_once(server, tmp_path):
    pd.testing.assert_frame_equal(datasets.load_npas(), datasets.load_npas())
    assert server.requests == 1
    assert [file.name for file in (tmp_path / "cache/irtglmm").iterdir()] == ["npas.zip"]


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (404, b"", "404"),
        (200, b"<html>Sign in</html>", "not a zip"),
        (200, zipped(TABLE)[:-40], "damaged"),
        (200, zipped(TABLE, "other.csv"), "no data.csv"),
        (200, zipped(b"a\tb\n1\t2\n"), "lacks .* 'Q1'"),
    ],
    ids=["absent", "web page", "cut short", "other archive", "other table"],
)
def test_failed_download_leaves_nothing_in_the_cache(server, tmp_path, status, body, cause):
    server.status, server.body = status, body
    with pytest.raises(InputError, match=f"{cause}.*IRTGLMM_NPAS"):
        datasets.load_npas()
    assert not list(tmp_path.rglob("*.zip"))


def test_sample_keeps_complete_rows_and_scores_them():
    raw = datasets.load_npas()
    raw.loc[0, "TIPI6"] = 2
    sample = npas_sample(raw, 2)
    assert sample["Q26"].tolist() == [1, 0]
    assert sample["ext"].tolist() == [6.5, 4.0]
    with pytest.raises(InputError, match="2 complete rows"):
        npas_sample(raw, 3)
