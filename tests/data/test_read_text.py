"""Text files as people save them. The expected values are written out, or come from the standard library's writer."""

import bz2
import csv
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import relsub_jax as rs
from relsub_jax._data.files import encoding, parts, row_storage

CLEAN = "hours,failed,site\n1250.5,1,Zürich\n8000,0,Köln\n950.25,0,Zürich\n"
COLUMNS = {"time": "hours", "failed": "failed"}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "units.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return rs.read(path, **COLUMNS | options)

    return read


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip tabs": gzip.compress(CLEAN.replace(",", "\t").encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"a/units.csv": CLEAN, "__MACOSX/a/._units.csv": "\0", "README.txt": "Hello"}),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"').replace("8000", '"8,000"'),
    "thousands points": "hours;failed;site\n1.250,5;1;Zürich\n8.000;0;Köln\n950,25;0;Zürich\n",
    "thousands spaces": CLEAN.replace("1250", "1\u202f250").replace("8000", "8 000"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "title": "Fleet report, March\nhours as metered\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "header case and spaces": CLEAN.replace("hours,failed,site", " Hours ,FAILED, Site\u00a0"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "trailing commas": CLEAN.replace("h\n", "h,\n"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    data = read(FORMS[form], covariates=["site"])
    assert data.time.tolist() == [1250.5, 8000, 950.25]
    assert data.failed.tolist() == [True, False, False]
    assert data.covariates["site"].tolist() == ["Zürich", "Köln", "Zürich"]


def test_a_guessed_code_page_is_reported_only_where_it_matters(read):
    content = CLEAN.encode("cp1252")
    assert read(content).time.tolist() == [1250.5, 8000, 950.25]
    with pytest.warns(rs.DataWarning, match="read as cp1252.*--encoding"):
        assert read(content, covariates=["site"]).covariates["site"][1] == "Köln"
    assert read(content, covariates=["site"], encoding="cp1252").covariates["site"][1] == "Köln"
    with pytest.raises(rs.DataError, match="line 2 is not utf-8"):
        read(content, encoding="utf-8")


def test_a_column_name_settles_the_code_page(read):
    assert read("часы,failed\n7,1\n".encode("cp1251"), time="часы").time.tolist() == [7]


def test_an_underscore_matches_a_space(read):
    assert read("Exit Hours,failed\n7,1\n", time="exit_hours").time.tolist() == [7]


@pytest.mark.parametrize("words", ["1/0", "1.0/0.0", "true/false", "TRUE/FALSE", "yes/no", "Y/N", "T/F"])
def test_answers_follow_the_argument(read, words):
    text = "hours,failed\n1,{}\n2,{}\n".format(*words.split("/"))
    assert read(text).failed.tolist() == [True, False]
    with pytest.warns(rs.DataWarning, match="backwards"):
        assert read(text, failed=None, censored="failed").failed.tolist() == [False, True]


@pytest.mark.parametrize("words", ["F/S", "f/c", "failed/suspended", "Failed/Censored"])
def test_states_mean_the_same_under_either_argument(read, words):
    text = "hours,failed\n1,{}\n2,{}\n".format(*words.split("/"))
    assert read(text).failed.tolist() == [True, False]
    assert read(text, failed=None, censored="failed").failed.tolist() == [True, False]


def test_a_column_of_only_f_is_ambiguous(read):
    text = "hours,failed\n1,F\n2,F\n"
    with pytest.raises(rs.DataError, match=r"line 2 is ambiguous.*--flag-words F/S"):
        read(text)
    assert (read(text, flag_words="F/S").n_failed, read(text, flag_words="T/F").n_failed) == (2, 0)


def test_own_flag_words(read):
    data = read("hours,failed\n1,worn\n2,Good\n3,cracked\n", flag_words="worn,cracked/good")
    assert data.failed.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("text", "point", "comma"), [('hours,failed\n"1,234",1\n', 1234, 1.234), ("hours;failed\n1.234;1\n", 1.234, 1234)]
)
def test_an_ambiguous_number_needs_its_option(read, text, point, comma):
    with pytest.raises(rs.DataError, match=r"line 2 is ambiguous.*--decimal"):
        read(text)
    assert (read(text, decimal=".").time[0], read(text, decimal=",").time[0]) == (point, comma)


def test_a_later_chunk_settles_an_earlier_number(read, monkeypatch):
    monkeypatch.setattr(encoding, "CHUNK_BYTES", 64)
    assert read("hours;failed\n" + "1.234;1\n" * 50 + "2,5;0\n").time.tolist() == [1234] * 50 + [2.5]
    with pytest.raises(rs.DataError, match=r"disagree.*'1\.5'.*line 2.*'2,5'.*line 52"):
        read("hours;failed\n" + "1.5;1\n" * 50 + "2,5;0\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hour,failed,site\n1,1,a\n", r"no column 'hours'. Its columns are 'hour', 'failed', 'site'. Did you mean"),
        ("hours,failed,hours\n1,1,2\n", "more than one column 'hours'"),
        ("Title\n\nhours,failed\n1,1\n\nsoon,0\n", r"'hours' must hold numbers.*units.csv line 6 \('soon'\)"),
        ('hours,failed,note\n1,1,"a\nb"\n-2,0,c\n', r"'hours' is negative at .*units.csv line 4 \(-2\)"),
        ("hours,failed\n1,1\n2,2\n", r"'failed' must hold flags.*line 3 \('2'\)"),
        ("hours,failed\n1,F\n2,0\n", "disagree on which words mark a failure"),
        ("hours,failed,site\n1,1,a\n,,b\n", "line 3"),
        ("hours,failed\n1,1\n2", "line 3 .* has 1 where the header has 2 cells"),
        ("failed,hours\n1,10,5\n", "line 2 .* has 3 where the header has 2 cells"),
        ('hours,failed,note\n1,1,"open\n2,0,b\n', "line 2 has a quote that is not closed"),
        ("hours:failed\n1:1\n", "--delimiter"),
        ("hours,failed\n", "no rows"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Cannot read.*complete"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(read, text, message):
    with pytest.raises(rs.DataError, match=message):
        read(text)


def test_drop_invalid_counts_every_kind_of_bad_row(read):
    with pytest.warns(rs.DataWarning, match="Dropped 4 invalid of 6 rows"):
        data = read("hours,failed\n1,1\nsoon,0\n-3,0\n4\n5,maybe\n6,0\n", drop_invalid=True)
    assert data.time.tolist() == [1, 6]


@pytest.mark.parametrize("seed", range(12))
def test_chunk_boundaries_change_neither_values_nor_line_numbers(read, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(encoding, "CHUNK_BYTES", int(rng.integers(80, 300)))
    hours, failed = rng.uniform(1, 1e4, 80).tolist(), rng.integers(0, 2, 80).tolist()
    notes = rng.choice(["plain", "a,b;c", 'a 5" disk', "two\nlines", "größer €", "x\n\n1,1,y"], 80).tolist()
    ending, codec = ["\n", "\r\n", "\r"][seed % 3], ["utf-8", "utf-16"][seed % 2]
    csv.writer(stream := io.StringIO(), lineterminator="\n").writerows(
        [("hours", "note", "failed"), *zip(hours, notes, failed, strict=True)]
    )
    text = stream.getvalue()
    data = read(text.replace("\n", ending).encode(codec), categorical=["note"])
    assert (data.time.tolist(), data.failed.tolist(), data.covariates["note"].tolist()) == (hours, failed, notes)
    with pytest.raises(rs.DataError, match=f"line {len(text.splitlines()) + 1} "):
        read((text + "-1,a,0\n").replace("\n", ending).encode(codec))


def test_where(read):
    text = "hours,failed,site,lot\n1,1,a,1\n2,0,b,2.0\n3,0,c,2\nbroken,0,d,3\n"
    assert read(text, where={"site": ["a", "c"]}).time.tolist() == [1, 3]
    assert read(text, where={"lot": 2}).time.tolist() == [2, 3]
    assert read(text, where={"lot": "2", "site": "b"}).time.tolist() == [2]
    with pytest.raises(rs.DataError, match=r"No row has 'e' in column 'site'.*'a', 'b', 'c', 'd'"):
        read(text, where={"site": "e"})
    with pytest.raises(rs.DataError, match="all at once"):
        read(text, where={"site": "a", "lot": 2})


def test_covariates_are_numbers_or_labels(read):
    text = "hours,failed,lot,heat\n1,1,007,20.5\n2,0,7,30\n3,0,8,hot\n"
    assert read(text, categorical=["lot"]).covariates["lot"].tolist() == ["007", "7", "8"]
    assert read(text.replace("hot", "40"), covariates=["heat"]).covariates["heat"].tolist() == [20.5, 30, 40]
    with pytest.raises(rs.DataError, match=r"line 4 \('hot'\).*--categorical heat"):
        read(text, covariates=["heat"])


def test_inspections(read):
    text = "from,to,n\n,100,2\n100,200,3\n150,150,1\n200,,90\n200,inf,4\n"
    data = read(text, time=None, failed=None, lower="from", upper="to", count="n")
    assert data.time.tolist() == [0, 100, 150, 200, 200]
    assert data.upper.tolist() == [100, 200, 150, np.inf, np.inf]
    assert (data.n_units, data.n_failed) == (100, 6)
    with pytest.raises(rs.DataError, match=r"line 2 \('#N/A'\)"):
        read("from,to\n1,#N/A\n", time=None, failed=None, lower="from", upper="to")


def test_limits(read, monkeypatch):
    with pytest.raises(rs.DataError, match="line 2 is longer than 1,048,576 bytes"):
        read("hours,failed\n" + "1" * 2**21)
    with pytest.raises(rs.DataError, match="over 20,000 columns"):
        read("hours,failed" + ",x" * 20_000 + "\n")
    monkeypatch.setattr(parts, "FREE_UNPACKED", 1000)
    bomb = "hours,failed\n" + "1,1\n" * 200_000
    for packed in (gzip.compress(bomb.encode()), bz2.compress(bomb[:60_001].encode()), zipped({"a.csv": bomb})):
        with pytest.raises(rs.DataError, match="unpacks to over 200 times"):
            read(packed)


def test_a_file_too_large_for_memory_points_to_scan(read, monkeypatch):
    monkeypatch.setattr(row_storage, "available_bytes", lambda: 1000)
    for where in (None, {"failed": 1}):
        with pytest.raises(rs.DataError, match="Use `scan`"):
            read("hours,failed\n" + "1,1\n" * 1000, where=where)


def test_csv_and_parquet_are_read_without_pandas(tmp_path):
    import pyarrow.csv
    import pyarrow.parquet

    (tmp_path / "a.csv").write_text("t,f,site,a,b\n1.5,1,x,2020-01-01,2020-02-01\n2,0,y,2020-01-01,2020-03-01\n")
    pyarrow.parquet.write_table(pyarrow.csv.read_csv(tmp_path / "a.csv"), tmp_path / "a.parquet")
    script = """
import sys, relsub_jax as rs
print("pyarrow" in sys.modules)
for name in ("a.csv", "a.parquet"):
    rs.read(name, time="t", failed="f", covariates=["site"], where={"site": "x"})
    rs.scan(name, start_date="a", end_date="b", failed="f").n_units
print("pandas" in sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout.split() == ["False", "False"]
