"""The preview's commands are borne out by the values, and the other outputs say what was read."""

import json
import shlex
import warnings

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import relsub_jax as rs
from relsub_jax._cli import options
from relsub_jax._cli.main import relsub

N = 40
RNG = np.random.default_rng(0)
AGES = np.ceil(3000 * RNG.weibull(2, N))
EARLIER = np.floor(AGES * RNG.random(N))
FAILED = (RNG.random(N) < 0.6).astype(int)
STATUS = np.where(FAILED, "F", "S")
YEARS = RNG.integers(1990, 2020, N)
SMALL = RNG.integers(0, 5, N)
STARTS = pd.Timestamp("2018-01-01") + pd.to_timedelta(RNG.integers(0, 900, N), "D")
ENDS = STARTS + pd.to_timedelta(AGES, "D")


def preview(path):
    """Return the suggested options, and all that was printed."""
    result = CliRunner().invoke(relsub, ["fit", str(path)], catch_exceptions=False)
    assert result.exit_code == 2
    lines = [line for line in result.stderr.splitlines() if line.startswith("  relsub fit")]
    return [shlex.join(shlex.split(line)[3:]) for line in lines], result.stderr


def written(tmp_path, columns):
    path = tmp_path / "table.csv"
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"Unit number": np.arange(N), "km": AGES, "state": STATUS}, ["--time km --failed state"]),
        ({"n": RNG.permutation(N) + 1, "km": AGES, "state": STATUS}, ["--time km --failed state"]),
        ({"row": np.arange(N), "x": AGES, "state": STATUS}, ["--time x --failed state"]),
        ({"Year": YEARS, "Odometer": AGES, "state": STATUS}, ["--time Odometer --failed state"]),
        ({"Year": YEARS, "state": STATUS}, ["--time COLUMN --failed state"]),
        ({"km": AGES, "failed": FAILED, "n_records": AGES // 24 + 1}, ["--time km --failed failed"]),
        ({"start": EARLIER[::-1] * 9, "duration": AGES, "event": FAILED}, ["--time duration --failed event"]),
        ({"km": AGES, "prior_failures": SMALL, "state": STATUS}, ["--time km --failed state"]),
        (
            {"failed_on": ENDS.where(FAILED == 1), "installed": STARTS, "kva": 25 * SMALL},
            ["--start-date installed --end-date failed_on --as-of YYYY-MM-DD"],
        ),
        ({"lamp": np.arange(N), "hours": np.where(FAILED, AGES, 9999)}, ["--time hours --failed COLUMN"]),
        ({"t": AGES, "event": SMALL % 3}, ["--time t --failed event --flag-words FAILED/RUNNING"]),
    ],
)
def test_a_lone_command_is_right_or_has_a_blank(tmp_path, columns, expected):
    assert preview(written(tmp_path, columns))[0] == expected


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (
            {"start": EARLIER, "end": AGES, "failed": FAILED},
            ["--time end --entry start --failed failed", "--lower start --upper end --failed failed"],
        ),
        (
            {"Tire age": RNG.random(N), "Survival": AGES, "failed": FAILED},
            ["--time 'Tire age' --failed failed", "--time Survival --failed failed"],
        ),
        (
            {"t": AGES, "failed": FAILED, "Frequency": 50 + 10 * (SMALL % 2)},
            ["--time t --count Frequency --failed failed", "--time t --failed failed"],
        ),
        ({"t": AGES, "cens": FAILED}, ["--time t --failed cens", "--time t --censored cens"]),
        (
            {"t": [5, 7, 9, 9, 9], "censored": [1, 1, 0, 0, 0]},
            ["--time t --failed censored", "--time t --censored censored"],
        ),
        (
            {"t": [5, 7, 9], "state": ["failed", "sold", "running"]},
            [f"--time t --failed state --flag-words {one}" for one in ("failed/running,sold", "failed,sold/running")],
        ),
        (
            {"t": AGES, "failed": FAILED, "temp_K": 358 + 20 * SMALL},
            ["--time t --failed failed --stress temp_K=arrhenius_kelvin", "--time t --failed failed"],
        ),
        (
            {"sold": STARTS, "back": ENDS, "status": "failed"},
            [f"--start-date sold --end-date back --failed status{end}" for end in (" --truncated-at YYYY-MM-DD", "")],
        ),
        (
            {"hours": [100, 200, 300, 400], "failed": [2, 3, 4, 5], "suspended": [48, 45, 41, 36]},
            [f"--layout {one} --time hours --failed failed --count suspended" for one in ("counts", "readouts")],
        ),
    ],
)
def test_each_reading_is_printed_with_its_question(tmp_path, columns, expected):
    commands, text = preview(written(tmp_path, columns))
    assert commands == expected
    assert sum(line.startswith("If ") for line in text.splitlines()) == len(expected)


def test_columns_that_are_left_out_are_named(tmp_path):
    _, text = preview(written(tmp_path, {"year": YEARS, "km": AGES, "state": STATUS, "site": "A"}))
    assert "Left out: 'year' (calendar years or dates), 'site'." in text


def test_histories_without_entry_ages_get_a_command_with_their_id(tmp_path):
    columns = {"engine": list("AAABBBBCC"), "cycle": [1, 2, 3, 1, 2, 3, 4, 1, 2], "failed": [0, 0, 1, 0, 0, 0, 1, 0, 0]}
    commands, text = preview(written(tmp_path, columns))
    (command,) = commands
    assert "--id engine" in command and "each row would count as a unit" in text


@pytest.mark.parametrize("running", [np.inf, np.nan, -1])
def test_inspected_histories_keep_their_id_and_entry_in_every_command(running, tmp_path):
    columns = {
        "engine": list("AAABBCC"),
        "entry": [50, 100, 200, 0, 120, 30, 140],
        "lower": [100, 200, 200, 120, 260, 140, 310],
        "upper": [running, running, 330, running, 390, running, running],
        "hours": [100, 200, 280, 120, 345, 140, 310],
        "failed": [0, 0, 1, 0, 1, 0, 0],
    }
    commands, _ = preview(written(tmp_path, columns))
    assert len(commands) == 2
    assert all("--id engine" in command and "--entry entry" in command for command in commands)


def test_a_file_whose_only_column_is_total_is_shown(tmp_path):
    commands, _ = preview(written(tmp_path, {"total": ["a", "b"]}))
    assert all("COLUMN" in command for command in commands)


def run(*arguments):
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        return CliRunner().invoke(relsub, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("command", "extra", "failed"), [("fit", ["--by=site"], 1), ("compare", [], 1), ("fit", [], 0), ("fit", [], 1)]
)
def test_text_says_what_was_read_and_json_carries_the_warnings(tmp_path, command, extra, failed):
    path = written(tmp_path, {"t": [3, 5, 8], "f": [failed, 0, 0], "qty": [1, 1, 30], "site": "A"})
    arguments = [command, path, "--time=t", "--failed=f", "--dist=exponential", *extra]
    is_table = command == "compare" or bool(extra)
    if is_table or not failed:
        assert "Read 't' as age, 'f' as failure flag." in run(*arguments)
    if is_table:
        assert "Read" not in run(*arguments, "--csv")
    content = json.loads(run(*arguments, "--json"))
    assert "--count qty" in (content[0] if is_table else content)["warnings"][0]


@click.command()
@options.data_options
@options.model_options
def load(**given):
    data = options.load_data(given)
    click.echo(f"{data.n_units} {data.n_failed}")


@pytest.mark.parametrize(
    ("file", "right", "n_commands", "units_and_failures"),
    [
        ("casebook/id_as_count_a.csv", "--time Hours --failed Status", 1, "45 24"),
        ("casebook/wrong_age_a.csv", "--time Mileage --failed Status", 1, "50 26"),
        ("casebook/header_a.txt", "--time hours --failed status", 1, "40 24"),
        ("casebook/n_repairs.csv", "--time hours --failed failed", 1, "3 2"),
        ("casebook/sas_dot_a.txt", "--lower lower --upper upper --count freq", 1, "264 69"),
        ("casebook/frequency_a.csv", "--time hours --count weights --failed status", 2, "400 37"),
        ("casebook/start_stop_b.csv", "--lower 'Start hours' --upper 'End hours' --failed Status", 2, "50 47"),
        ("casebook/entering_b.csv", "--layout readouts --time Hours --failed Failed --count Survivors", 2, "231 61"),
        ("casebook/left_flag_a.csv", "--time x --failed c --flag-words 0/1/-1", 2, "50 38"),
        ("casebook/nevada_shape_a.csv", "--layout nevada --count Ship", 2, "8640 271"),
        ("casebook/nevada_shape_b.xlsx", "--layout nevada --count Units", 2, "10710 355"),
        (
            "layouts/readout.csv",
            "--layout readouts --time months --failed cracked --censored removed_good",
            2,
            "167 94",
        ),
        ("backblaze/drives_2013_2016q3.csv", "--time exit_hours --entry entry_hours --failed failed", 1, "87068 5326"),
    ],
)
def test_the_right_command_is_suggested_and_reads_quietly(real_data, file, right, n_commands, units_and_failures):
    commands, _ = preview(real_data / file)
    assert right in commands
    assert len(commands) == n_commands
    with warnings.catch_warnings():
        warnings.simplefilter("error", rs.DataWarning)
        result = CliRunner().invoke(load, [str(real_data / file), *shlex.split(right)], catch_exceptions=False)
    assert result.stdout.strip() == units_and_failures
