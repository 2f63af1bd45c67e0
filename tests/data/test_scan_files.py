"""The batches that a scan gives to the engine."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import relsub_jax as rs
from relsub_jax._data.files import encoding, reader

COLUMNS = {"time": "hours", "failed": "failed"}


def fleet(n):
    rng = np.random.default_rng(0)
    columns = {"hours": rng.uniform(1, 9, n), "failed": rng.random(n) < 0.2, "entry": rng.random(n)}
    return columns | {"units": rng.integers(1, 5, n), "site": rng.choice(["a", "b", "c"], n)}


def source_of(kind, columns, folder):
    table, path = pa.table(columns), folder / f"units.{kind}"
    if kind == "stream":
        return table.to_reader(170)
    if kind == "csv":
        pyarrow.csv.write_csv(table, path)
    else:
        pq.write_table(table, path, row_group_size=170)
    return path


@pytest.mark.parametrize("kind", ["csv", "parquet", "stream"])
def test_batches_are_full_and_the_same_on_every_pass(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "CHUNK_BYTES", 5000)
    columns = fleet(1000)
    columns["hours"][::7] = -1
    options = {"entry": "entry", "count": "units", "covariates": ["site"], "where": {"site": ["a", "c"]}}
    scan = rs.scan(source_of(kind, columns, tmp_path), **COLUMNS, **options, drop_invalid=True)
    matching = columns["site"] != "b"
    kept = matching & (columns["hours"] > 0)
    next(scan._batches(0, 10))
    for rows in (64, 64, 300, 5000):
        batches, dropped = zip(*scan._batches(0, rows), strict=True)
        assert [batch.n_rows for batch in batches[:-1]] == [rows] * (kept.sum() // rows)
        assert sum(lost.rows for lost in dropped) == matching.sum() - kept.sum()
        for field, name in {"time": "hours", "failed": "failed", "entry": "entry", "counts": "units"}.items():
            np.testing.assert_array_equal(np.concatenate([getattr(b, field) for b in batches]), columns[name][kept])
        labels = np.concatenate([batch.covariates["site"].labels() for batch in batches])
        assert labels.tolist() == columns["site"][kept].tolist()
    assert scan.n_units == columns["units"][kept].sum()
    assert scan.n_failed == columns["units"][kept & columns["failed"]].sum()


def test_text_is_parsed_once_and_only_when_its_part_is_asked_for(tmp_path, monkeypatch):
    parsed, text_blocks = [], reader.text_blocks

    def spy(file, *args, **kwargs):
        parsed.append(file.name)
        return text_blocks(file, *args, **kwargs)

    monkeypatch.setattr(reader, "text_blocks", spy)
    (tmp_path / "a.csv").write_text("hours,failed\nbroken,1\n")
    (tmp_path / "b.csv").write_text("hours,failed\n1,1\n2,0\n3,0\n")
    scan = rs.scan([tmp_path / "b.csv", tmp_path / "a.csv"], **COLUMNS)
    assert (scan._n_parts, parsed) == (2, [])
    assert [len(list(scan._batches(1, rows))) for rows in (1, 2, 3)] == [3, 2, 1]
    assert parsed == ["b.csv"]
    for _ in range(2):
        with pytest.raises(rs.DataError, match=r"a\.csv line 2"):
            list(scan._batches(0, 2))
    assert next(scan._batches(1, 3))[0].time.tolist() == [1, 2, 3]


def test_parquet_memory_does_not_follow_the_size_of_a_row_group(tmp_path):
    def peak(n):
        path = tmp_path / f"{n}.parquet"
        pq.write_table(pa.table({"hours": np.random.default_rng(0).random(n), "failed": np.zeros(n, bool)}), path, n)
        before = pa.total_allocated_bytes()
        return max(pa.total_allocated_bytes() - before for _ in rs.scan(path, **COLUMNS)._batches(0, 2**14))

    assert peak(2_000_000) < 1.3 * peak(500_000)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_file_that_changes_between_passes_is_refused(kind, tmp_path):
    scan = rs.scan(source_of(kind, fleet(10), tmp_path), **COLUMNS)
    with pytest.warns(rs.DataWarning, match="column 'units' was not used"):
        assert scan.n_units == 10
    source_of(kind, fleet(20), tmp_path)
    with pytest.raises(rs.DataError, match="changed or removed"):
        list(scan._batches(0, 5))


def test_a_stream_that_failed_is_not_resumed_halfway(tmp_path):
    columns = fleet(1000)
    columns["hours"][200] = -1
    scan = rs.scan(source_of("stream", columns, tmp_path), **COLUMNS)
    for message in ("negative at row 200", "cannot be read twice"):
        with pytest.raises(rs.DataError, match=message):
            list(scan._batches(0, 64))


def test_an_empty_part_gives_no_batch_and_no_rows_at_all_is_an_error(tmp_path):
    (tmp_path / "a.csv").write_text("hours,failed\n")
    pq.write_table(pa.table(fleet(5)).slice(0, 0), tmp_path / "b.parquet")
    scan = rs.scan(tmp_path, **COLUMNS)
    assert [list(scan._batches(part, 4)) for part in range(2)] == [[], []]
    with pytest.raises(rs.DataError, match="no rows"):
        _ = scan.n_units


def test_a_filter_may_miss_a_part_but_not_all(tmp_path):
    for site in "ab":
        (tmp_path / f"{site}.csv").write_text(f"hours,failed,site\n1,1,{site}\n")
    assert rs.scan(tmp_path, **COLUMNS, where={"site": "b"}).n_units == 1
    with pytest.raises(rs.DataError, match="No row has 'c'"):
        _ = rs.scan(tmp_path, **COLUMNS, where={"site": "c"}).n_units
