import datetime

import pyarrow as pa
import pytest

import relsub_jax as rs

STARTS = [datetime.date(2019, 3, 4), datetime.date(2020, 5, 6)]
ENDS = [datetime.date(2021, 6, 25), datetime.date(2020, 7, 8)]
DAYS = [844, 63]
COLUMNS = {"start_date": "start", "end_date": "end", "failed": "failed"}


@pytest.fixture
def read(tmp_path):
    def read(rows, **options):
        path = tmp_path / "units.csv"
        path.write_text("start;end;failed\n" + "".join(f"{start};{end};1\n" for start, end in rows))
        return rs.read(path, **COLUMNS | options)

    return read


def written(form):
    return [(start.strftime(form), end.strftime(form)) for start, end in zip(STARTS, ENDS, strict=True)]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%m/%d/%Y 1:30 PM"],
)
def test_forms_of_date(read, form):
    assert read(written(form)).time.tolist() == DAYS


def test_a_short_year_needs_its_format(read):
    with pytest.raises(rs.DataError, match=r"must hold dates.*line 2.*--date-format"):
        read(written("%d/%m/%y"))
    assert read(written("%d/%m/%y"), date_format="%d/%m/%y").time.tolist() == DAYS


def test_an_ambiguous_date_needs_its_format(read):
    rows = [("03/04/2020", "04/04/2020")]
    with pytest.raises(rs.DataError, match=r"'03/04/2020'.*line 2 is ambiguous.*--date-format"):
        read(rows)
    assert [read(rows, date_format=form).time[0] for form in ("%d/%m/%Y", "%m/%d/%Y")] == [1, 31]


@pytest.mark.parametrize(("unit", "days"), [("hours", 1 / 24), ("weeks", 7), ("months", 30.4375), ("years", 365.25)])
def test_units(read, unit, days):
    assert read(written("%Y-%m-%d"), unit=unit).time == pytest.approx([age / days for age in DAYS])


def test_time_zones_are_honoured(read):
    assert read([("2020-01-01T00:00:00+02:00", "2020-01-01T06:00:00Z")], unit="hours").time.tolist() == [8]


@pytest.mark.parametrize("entry_date", ["2020-01-01", datetime.date(2020, 1, 1), "watched"])
def test_start_of_observation(entry_date):
    frame = pa.table({"start": STARTS, "end": ENDS, "failed": [1, 0], "watched": [datetime.date(2020, 1, 1)] * 2})
    data = rs.read(frame, **COLUMNS, entry_date=entry_date)
    assert (data.time.tolist(), data.entry.tolist()) == (DAYS, [303, 0])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([("2020-02-30", "2021-01-01")], {}, r"must hold dates.*line 2 \('2020-02-30'\)"),
        ([("2020-01-01", "")], {}, "'end' has no date at .*line 2.*last seen"),
        ([("2020-01-01", "9999-12-31")], {}, "stand-in for a date"),
        ([("2021-01-01", "2020-01-01")], {}, "'end' is before column 'start'"),
        ([("25/01/2020", "01/25/2021")], {}, "disagree on whether the day or the month"),
        ([("2018-01-01", "2019-01-01")], {"entry_date": "2020-01-01"}, "before observation began"),
        ([("2018-01-01", "2021-01-01")], {"entry_date": "03/04/2020"}, "`entry_date` is ambiguous"),
        ([("2018-01-01", "2021-01-01")], {"unit": "fortnights"}, "Unknown unit"),
    ],
)
def test_refusals(read, rows, options, message):
    with pytest.raises(rs.DataError, match=message):
        read(rows, **options)
