"""Forecasts from the command line: the units that they count, and those from a saved fit."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import relsub_jax as rs
from relsub_jax._cli.main import relsub

pytestmark = pytest.mark.filterwarnings("ignore:`check` rejects")
COLUMNS = ["--time", "age", "--failed", "failed"]


def run(*arguments):
    return CliRunner().invoke(relsub, list(map(str, arguments)), catch_exceptions=False)


def answer(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


@pytest.fixture
def register(tmp_path):
    """A simulated fleet, of which all of lot C and a third of the rest have been retired."""
    rng = np.random.default_rng(0)
    life = 6 * rng.weibull(2, 1500)
    leaving = rng.uniform(1, 4, 1500)
    frame = pd.DataFrame({"age": np.minimum(life, leaving), "failed": (life < leaving).astype(int)})
    frame["lot"] = rng.choice(["A", "B", "C"], 1500)
    frame["heat"] = rng.choice([20, 30.5], 1500)
    frame["retired"] = np.where((frame.lot == "C") | (rng.random(1500) < 1 / 3), "2020-01-01", "")
    frame.to_csv(tmp_path / "units.csv", index=False)
    return tmp_path / "units.csv", frame


def expected(fit, rows, covariates=()):
    data = rs.Lifetimes(rows.age, failed=rows.failed, covariates={name: rows[name] for name in covariates})
    found = rs.forecast(fit, data, 1)
    return [pytest.approx({"horizon": 1, "n_running": (rows.failed == 0).sum(), **found._asdict()})]


@pytest.mark.parametrize(
    ("conditions", "query"),
    [
        (["retired="], "retired == ''"),
        (["lot=A", "lot=B", "heat=20.0"], "lot != 'C' and heat == 20"),
        (["5="], "retired == ''"),
    ],
)
def test_the_fit_uses_all_units_and_the_forecast_those_in_service(register, conditions, query):
    path, frame = register
    fit = rs.fit(rs.Lifetimes(frame.age, failed=frame.failed), rs.Weibull())
    found = answer("fit", path, *COLUMNS, "--forecast", 1, *(f"--in-service={text}" for text in conditions))
    assert found["params"] == pytest.approx(fit.params) and found["n_units"] == 1500
    assert found["forecast"] == expected(fit, frame.query(query))


def test_the_text_says_which_units_were_counted(register):
    path, frame = register
    running = frame[frame.failed == 0]
    assert f"takes {len(running):,} units to be running" in run("fit", path, *COLUMNS, "--forecast", 1).stdout
    text = run("fit", path, *COLUMNS, "--forecast", 1, "--in-service", "lot=A", "--scan").stdout
    assert f"takes {(running.lot == 'A').sum()} units to be running: those with lot = A" in text


def test_long_horizons_have_columns_of_their_own(register):
    path, _ = register
    horizons = ["--forecast", 1_000_001, "--forecast", 1_000_002]
    columns = run("fit", path, *COLUMNS, "--by", "lot", *horizons, "--csv").stdout.splitlines()[0].split(",")
    assert {"forecast_1000001", "forecast_1000002"} <= set(columns)


def test_a_lot_with_no_unit_in_service_has_no_failures_to_come(register):
    path, _ = register
    with pytest.warns(rs.DataWarning, match="no unit is in service"):
        found = answer("fit", path, *COLUMNS, "--where", "lot=C", "--forecast", 1, "--in-service", "retired=")
    assert found["forecast"] == [{"horizon": 1, "n_running": 0, "value": 0, "lower": 0, "upper": 0}]
    with pytest.raises(rs.DataError, match=r"No row has 'a' in column 'lot'.*'C', 'B', 'A'"):
        run("fit", path, *COLUMNS, "--forecast", 1, "--in-service", "lot=a")


def test_a_history_is_in_service_by_its_last_row(register, tmp_path):
    path, _ = register
    run("fit", path, *COLUMNS, "--save", tmp_path / "fit.json")
    (tmp_path / "rows.csv").write_text("unit,age,failed,state\na,1,0,up\na,2,0,gone\nb,1,0,gone\nb,3,0,up\n")
    options = ["--id", "unit", "--forecast", 1, "--in-service", "state=up"]
    (found,) = answer("show", tmp_path / "fit.json", tmp_path / "rows.csv", *COLUMNS, *options)["forecast"]
    assert found["n_running"] == 1
    assert found["value"] == pytest.approx(1 - rs.load(tmp_path / "fit.json").survival(4, given=3).value)


@pytest.mark.exhaustive
def test_a_saved_regression_reads_its_own_covariates_from_the_fleet(register, tmp_path):
    path, frame = register
    run("fit", path, *COLUMNS, "--covariates", "lot,heat", "--save", tmp_path / "fit.json")
    fit = rs.load(tmp_path / "fit.json")
    found = answer(
        "show", tmp_path / "fit.json", path, *COLUMNS, "--forecast", 1, "--by", "lot", "--in-service=heat=20"
    )
    cool = frame[frame.heat == 20]
    assert found["forecast"] == expected(fit, cool, ["lot", "heat"])
    by_lot = [{"lot": lot, "forecast": expected(fit, rows, ["lot", "heat"])} for lot, rows in cool.groupby("lot")]
    assert found["forecast_by_group"] == by_lot


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["show", "fit.json", "--forecast", 1], "holds no units"),
        (["show", "fit.json", "units.csv"], "only as the fleet"),
        (["show", "fit.json", "--where", "lot=A"], "--where is for the fleet"),
        (["fit", "units.csv", *COLUMNS, "--in-service", "lot=A"], "--in-service needs --forecast"),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(arguments, message):
    result = run(*arguments)
    assert result.exit_code == 2 and message in result.stderr


def test_the_drives_in_service_give_270_failures(real_data):
    columns = ["--time", "exit_hours", "--failed", "failed", "--entry", "entry_hours", "--where", "model=ST4000DM000"]
    options = ["--forecast", 2191, "--in-service", "last_date=2016-09-30"]
    (found,) = answer("fit", real_data / "backblaze" / "drives_2013_2016q3.csv", *columns, *options)["forecast"]
    assert (found["n_running"], round(found["value"])) == (34_678, 270)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:With failures in only")
def test_pooled_groups_are_plotted_and_their_saved_fit_forecasts_any_groups(register, tmp_path):
    path, frame = register
    outputs = ["--save", tmp_path / "fit.json", "--plot", tmp_path / "lots.svg"]
    run("fit", path, *COLUMNS, "--by", "lot", "--pool", "--where", "lot=A", "--where", "lot=B", *outputs)
    assert "Each group alone" in (tmp_path / "lots.svg").read_text()

    pooled = rs.load(tmp_path / "fit.json")
    command = ["show", tmp_path / "fit.json", path, *COLUMNS, "--forecast", 1]
    assert "has not seen ['C']" in run(*command).stdout
    *_, unseen = answer(*command)
    assert unseen["forecast"] == expected(pooled.new_group, frame[frame.lot == "C"])
    assert unseen["fleet_forecast"] == expected(pooled, frame, ["lot"])
    by_heat = [row["forecast"] for row in answer(*command, "--by", "heat")]
    assert by_heat == [expected(pooled, rows, ["lot"]) for _, rows in frame.groupby("heat")]
