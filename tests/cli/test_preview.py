"""A command with no columns named, and output to a narrow encoding."""

import json
import re
import shlex
import subprocess
import sys

import pytest
from click.testing import CliRunner

import relsub_jax as rs
from relsub_jax._cli.main import relsub


def suggested(tmp_path, text):
    (path := tmp_path / "my units.csv").write_text(text)
    result = CliRunner().invoke(relsub, ["fit", str(path)])
    assert result.exit_code == 2 and not result.stdout and re.split(r"\W", text.splitlines()[1])[0] in result.stderr
    commands = [shlex.split(line) for line in result.stderr.splitlines() if line.startswith("  relsub fit")]
    assert all(command[2] == str(path) for command in commands)
    return [" ".join(command[3:]) for command in commands]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "id,entry_hours,exit_hours,failed\n7,0,5,1\n8,2,9,0\n",
            ["--time exit_hours --entry entry_hours --failed failed"],
        ),
        ("Qty;State;Cycles\n1;F;50\n9;S;80\n", ["--time Cycles --count Qty --failed State"]),
        ("t,censored\n5,1\n6,0\n", ["--time t --censored censored"]),
        ("t,status\n5,1\n6,0\n", ["--time t --failed status", "--time t --censored status"]),
        ("t,status\n5,1\n6,2\n", [f"--time t --failed status --flag-words {words}" for words in ("1/2", "2/1")]),
        ("120 1\n130 0\n", ["--time 1 --failed 2", "--time 1 --censored 2"]),
        ("Start,End,Frequency\n*,10,20\n10,*,50\n", ["--lower Start --upper End --count Frequency"]),
        ("in,out\n2020-01-01,\n2020-01-01,2021-01-01\n", ["--start-date in --end-date out --as-of YYYY-MM-DD"]),
        (
            "Month,Sold,Jul 2010,Aug 2010\nJun 2010,90,3,3\nJul 2010,80,-,2\n",
            ["--layout nevada --count Sold", "--layout nevada --count Sold --returns within"],
        ),
        ("failures,suspensions\n5,9\n6,\n", ["--layout columns --failed failures --censored suspensions"]),
    ],
)
def test_the_likeliest_command_never_guesses_a_flags_direction(tmp_path, text, expected):
    assert suggested(tmp_path, text) == expected


@pytest.mark.parametrize("text", ["hours\n2\n3\n7\n", "2\n3\n7\n"])
def test_a_single_column_is_fitted_as_failures_and_says_so(tmp_path, text):
    (path := tmp_path / "list.txt").write_text(text)
    with pytest.warns(rs.DataWarning, match="all are taken as failures"):
        result = CliRunner().invoke(relsub, ["fit", str(path), "--dist=exponential", "--json"], catch_exceptions=False)
    assert json.loads(result.stdout)["params"]["rate"] == pytest.approx(0.25)


@pytest.mark.parametrize(("options", "label"), [([], b"\\u6771\\u4eac"), (["--csv"], "東京".encode())])
def test_labels_survive_a_cp1252_pipe(tmp_path, monkeypatch, options, label):
    (path := tmp_path / "units.csv").write_text("t,f,site\n2,1,東京\n3,1,Köln\n", encoding="utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    command = ["fit", path, "--time=t", "--failed=f", "--by=site", "--dist=exponential", *options]
    assert label in subprocess.check_output([sys.executable, "-m", "relsub_jax", *command])
