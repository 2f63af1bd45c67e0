import datetime
import re

import pandas as pd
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


@pytest.mark.parametrize(
    "form",
    [
        "%d-%b-%y",
        "%m/%d/%y",
        "%d.%m.%y %H:%M",
        "%y/%m/%d",
        "%d%b%Y",
        "%d%b%y:%H:%M:%S",
        "%d%m%Y",
        "%b %d, %y",
        "%m/%d/%y 1:30PM",
    ],
)
def test_the_advised_format_fits_the_file(read, form):
    with pytest.raises(rs.DataError) as caught:
        read(written(form))
    assert "drop_invalid" not in str(caught.value)
    advised = re.findall(r'date_format="(.*?)" .*? is (\d+ \w+ \d+)', str(caught.value))
    (right,) = [advice for advice, meaning in advised if meaning == "4 March 2019"]
    assert read(written(form), date_format=right).time.tolist() == DAYS


@pytest.mark.parametrize("form", ["%Y-%m", "%b %Y", "%m/%Y", "%Y%m"])
def test_the_advised_format_for_months(read, form):
    with pytest.raises(rs.DataError, match=re.escape(f'date_format="{form}"')):
        read(written(form))
    assert read(written(form), date_format=form).time.tolist() == [823, 61]


def test_the_format_advised_for_an_ambiguous_date_fits_it(read):
    rows = [("03.04.2020 12:00", "04.04.2020"), ("03.04.2020", "4/4/2020")]
    with pytest.raises(rs.DataError, match=r'date_format="%d\.%m\.%Y".* is 3 April 2020'):
        read(rows)
    assert read(rows, date_format="%d.%m.%Y").time.tolist() == [0.5, 1]


def test_no_format_is_advised_for_what_is_no_date(read):
    with pytest.raises(rs.DataError, match="write each date as year-month-day") as caught:
        read([("2020-01-01", "soon")])
    assert "date_format" not in str(caught.value)


def test_short_years_of_old_units_are_in_the_past(read):
    rows = [("01/03/68", "01/03/70"), ("01/03/66", "01/03/67"), ("01/03/68", "01/03/08")]
    assert read(rows, date_format="%d/%m/%y").time.tolist() == [730, 365, 14610]


@pytest.mark.parametrize("date_format", [None, "%Y"])
@pytest.mark.parametrize("decimals", ["", ".0", ",00"])
def test_years_are_their_first_days(read, decimals, date_format):
    rows = [(f"1973{decimals}", f"1975{decimals}"), (f"2000{decimals}", f"2001{decimals}")]
    assert read(rows, date_format=date_format).time.tolist() == [730, 366]


def test_years_in_a_frame_and_beside_dates(read):
    frame = pa.table({"start": [2019, 2019, 2019], "end": [2020.0, None, 9999.0]})
    data = rs.read(frame, start_date="start", end_date="end", as_of="2021-01-01")
    assert (data.time.tolist(), data.n_failed) == ([365, 731, 731], 1)
    assert read([("2020", "20200131.0")]).time.tolist() == [30]
    with pytest.warns(rs.DataWarning, match="'2020'.*line 3 is a year among full dates"):
        read([("2019-05-05", "2021-01-01"), ("2020", "2021-01-01")])
    with pytest.raises(rs.DataError, match="`as_of` is '2023', which is no date"):
        read([("2020", "2021")], as_of="2023")


def test_a_year_that_a_spreadsheet_took_for_a_day(read):
    rows = [("2010-01-01", "2015-01-01"), ("1905-07-04", "2015-01-01")]
    with pytest.warns(rs.DataWarning, match="line 3 is what a spreadsheet makes of the year 2012"):
        read(rows)
    assert read([*rows, ("1907-02-01", "2015-01-01")]).n_units == 3


def test_years_that_pandas_took_for_nanoseconds():
    frame = pd.DataFrame({"start": pd.to_datetime([2012, 2013]), "end": ENDS, "failed": [1, 0]})
    with pytest.warns(rs.DataWarning, match="first second of 1970"):
        rs.read(frame, **COLUMNS)


def test_days_that_may_be_numbered_from_another_year(read):
    assert read([(18262, 18272)]).time.tolist() == [10]
    with pytest.warns(rs.DataWarning, match="add 21916.*add 25569"):
        read([(18262, "2020-01-11")])
    for start in (18262 + 25569, 21915 + 21916):
        assert read([(start, "2020-01-11")]).time.tolist() == [10]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Los_Angeles", "Pacific/Auckland", "UTC"])
@pytest.mark.parametrize("as_text", [False, True])
def test_dates_without_a_zone_are_local(zone, as_text):
    def column(*cells):
        zoned = pd.to_datetime(cells, format="ISO8601").tz_localize(zone)
        return [None if pd.isna(cell) else cell.isoformat() for cell in zoned] if as_text else zoned

    starts = column(*["2019-01-01"] * 4)
    frame = pd.DataFrame({"s": starts, "e": column("2021-01-01", "2020-12-31 23:30", None, "2020-01-01 00:30")})
    options = {"start_date": "s", "end_date": "e", "as_of": "2020-12-31", "entry_date": "2020-01-01", "unit": "hours"}
    for source in (frame, frame.assign(s=datetime.date(2019, 1, 1))[:2]):
        with pytest.warns(rs.DataWarning, match="after as_of in 1 rows"):
            data = rs.read(source, **options)
        assert data.failed.tolist() == [False, True, False, True][: len(source)]
        assert data.time.tolist() == [730 * 24, 730 * 24 + 23.5, 730 * 24, 365 * 24 + 0.5][: len(source)]
        assert set(data.entry) == {365 * 24}


def test_zones_keep_elapsed_time_and_a_given_instant():
    zoned = pd.to_datetime(["2021-03-27", "2021-03-29"]).tz_localize("Europe/Berlin")
    frame = pd.DataFrame({"s": [zoned[0]] * 2, "e": [zoned[1], pd.NaT]})
    data = rs.read(frame, start_date="s", end_date="e", as_of="2021-03-30T00:00Z", unit="hours")
    assert data.time.tolist() == [47, 73]


def test_times_with_and_without_a_zone_bring_a_warning(read):
    with pytest.warns(rs.DataWarning, match="has no time zone"):
        assert read([("2020-01-01 06:00", "2020-01-01T08:00+02:00")], unit="hours").time.tolist() == [2]


def test_the_closing_date_of_a_list_of_failures_is_local():
    def frame(end):
        return pd.DataFrame({"s": ["2020-12-01"], "e": [end]}).apply(
            lambda cells: pd.to_datetime(cells).dt.tz_localize("America/Los_Angeles")
        )

    options = {"start_date": "s", "end_date": "e", "truncated_at": "2020-12-31"}
    assert rs.read(frame("2020-12-31 23:00"), **options).n_failed == 1
    assert rs.read(frame("2020-12-11"), **options).truncated_at.tolist() == [30]
    with pytest.raises(rs.DataError, match="after the list was closed"):
        rs.read(frame("2021-01-01"), **options)
