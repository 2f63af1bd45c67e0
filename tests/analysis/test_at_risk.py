"""`at_risk` lists each running unit's probability of failing, from Python and on the command line."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats
from support import weibull_fleet

import relsub_jax as rs
from relsub_jax._cli.main import relsub

SMALL = rs.Lifetimes([5, 9, 0, 7, 12, 3, 7], failed=[1, 0, 0, 0, 1, 0, 0], count=[2, 10, 4, 1, 3, 0, 6])


def chances(fit, ages, horizon):
    law = stats.weibull_min(fit.params["shape"], scale=fit.params["scale"])
    return 1 - law.sf(np.add(ages, horizon)) / law.sf(ages)


def test_rows_are_ranked_and_add_up_to_the_forecast():
    fit = rs.fit(SMALL, rs.Weibull())
    table = rs.at_risk(fit, SMALL, 2)
    assert table.index.name == "row" and table.index.tolist() == [1, 3, 6, 2]
    assert table["age"].tolist() == [9, 7, 7, 0] and table["count"].tolist() == [10, 1, 6, 4]
    np.testing.assert_allclose(table.probability, chances(fit, table["age"], 2), rtol=1e-10)
    assert table.probability @ table["count"] == pytest.approx(rs.forecast(fit, SMALL, 2).value, rel=1e-12)
    assert not rs.at_risk(fit, SMALL, 0).probability.any()
    assert rs.at_risk(fit, rs.Lifetimes([1, 2], failed=[1, 1]), 2).empty


def test_a_history_counts_once_at_its_last_age_under_its_id():
    fit = rs.fit(SMALL, rs.Weibull())
    ids = [2**60 + 1, 2**60, 2**60 + 1, 5, 5]
    fleet = rs.Lifetimes([8, 4, 3, 1, 6], failed=[0, 0, 0, 0, 1], entry=[3, 4, 0, 0, 1], id=ids)
    table = rs.at_risk(fit, fleet, 1)
    assert table.index.name == "id" and table.index.tolist() == [2**60 + 1, 2**60]
    np.testing.assert_allclose(table.probability, chances(fit, [8, 4], 1), rtol=1e-10)


def test_tiny_probabilities_keep_their_digits():
    fit = rs.fit(SMALL, rs.Weibull())
    table = rs.at_risk(fit, SMALL, 1e-15)
    shape, scale = fit.params.values()
    right = [*(1e-15 * fit.hazard(table["age"].to_numpy()[:3]).value), (1e-15 / scale) ** shape]
    np.testing.assert_allclose(table.probability, right, rtol=1e-9)


@pytest.mark.exhaustive
def test_units_that_have_outlived_a_defect_are_still_told_apart():
    """Their cumulative hazard has stopped rising, to all the digits that it has."""
    data = rs.Lifetimes([0.5, 1, 9, 6, 12], failed=[1, 1, 0, 0, 0])
    fit = rs.fit(data, rs.LFP(shape=2, scale=1))
    table = rs.at_risk(fit, data, 50)
    assert table["age"].tolist() == [6, 9, 12]
    pi = fit.params["pi"]
    np.testing.assert_allclose(table.probability, pi * np.exp(-(table["age"] ** 2)) / (1 - pi), rtol=1e-6)


@pytest.mark.exhaustive
def test_the_rows_of_a_scan_are_counted_through_its_files(tmp_path, monkeypatch):
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    data = weibull_fleet(300_000, 2.05)
    frame = pd.DataFrame({"age": data.time, "failed": data.failed, "entry": data.entry})
    frame[:280_000].to_parquet(tmp_path / "a.parquet")
    frame[280_000:].to_parquet(tmp_path / "b.parquet")
    fit = rs.fit(data, rs.Weibull())
    table = rs.at_risk(fit, rs.scan(tmp_path, time="age", failed="failed", entry="entry"), 0.1)
    pd.testing.assert_frame_equal(table, rs.at_risk(fit, data, 0.1))
    assert np.array_equal(table["age"], data.time[table.index]) and len(table) == data.n_units - data.n_failed


def test_bad_arguments_are_refused():
    fit = rs.fit(SMALL, rs.Weibull())
    for horizon in (-1, np.inf, np.nan, [1, 2]):
        with pytest.raises(rs.DataError, match="horizon"):
            rs.at_risk(fit, SMALL, horizon)
    with pytest.raises(TypeError, match="takes one Fit"):
        rs.at_risk(SMALL, fit, 1)


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pumps.csv").write_text(
        "pump,hours,failed,state\na,3,0,on\na,5,1,on\nb,9,0,on\nc,4,0,on\nc,11,0,sold\n=d,2,0,off\n=d,6,0,on\ne,8,1,on\n"
    )
    columns = ["pumps.csv", "--time", "hours", "--failed", "failed", "--id", "pump", "--at-risk", "2"]

    def run(*arguments):
        result = CliRunner().invoke(relsub, arguments)
        assert result.exit_code == 0, result.output
        return result.stdout

    content = json.loads(
        run("fit", *columns, "--forecast", "2", "--in-service", "state=on", "--json", "--save", "f.json")
    )
    units = content["at_risk"]["units"]
    assert [unit["id"] for unit in units] == ["b", "=d"]
    probabilities = [unit["probability"] for unit in units]
    np.testing.assert_allclose(probabilities, chances(rs.load("f.json"), [9, 6], 2))
    assert sum(probabilities) == pytest.approx(content["forecast"][0]["value"])

    lines = list(csv.reader(io.StringIO(run("show", "f.json", *columns, "--csv"))))
    assert lines[0] == ["id", "probability", "age", "count"] and [line[0] for line in lines[1:]] == ["c", "b", "'=d"]
    assert float(lines[2][1]) == pytest.approx(probabilities[0])
    assert "Likeliest to fail in the next 2" in run("fit", *columns)

    for more in (["--by", "state"], ["--csv", "--forecast", "2"]):
        assert "--at-risk" in CliRunner().invoke(relsub, ["fit", *columns, *more]).stderr
