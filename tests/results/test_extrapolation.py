"""A life far beyond the oldest unit is marked in every summary, and no other is."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import relsub_jax as rs
from relsub_jax._cli.main import relsub


def stopped_at(end, n=3000):
    """Simulated Weibull lives, whose B10 is 32 and whose mean is 89."""
    life = 100 * np.random.default_rng(0).weibull(2, n)
    return pd.DataFrame({"t": np.minimum(life, end), "d": life < end, "mode": np.tile(["gear", "seal"], n // 2)})


def marked(text):
    return [line.split("  ")[0] for line in text.splitlines() if line.endswith("extrapolated")]


@pytest.mark.parametrize(("end", "expected"), [(12, ["MTTF", "B10 life"]), (30, ["MTTF"]), (80, [])])
def test_a_fit_marks_its_far_lives_from_rows_a_digest_and_a_file(end, expected, tmp_path):
    data = rs.read(stopped_at(end), time="t", failed="d")
    fit = rs.fit(data, rs.Weibull())
    fit.save(tmp_path / "fit.json")
    for each in (fit, rs.fit(rs.digest(data), rs.Weibull()), rs.load(tmp_path / "fit.json")):
        assert marked(str(each)) == expected
        assert (f"oldest unit's age of {end}" in " ".join(str(each).split())) == bool(expected)
    assert ("extrapolated" in fit._repr_html_()) == bool(expected)


def test_rows_that_say_nothing_do_not_count_as_the_oldest_unit():
    frame = stopped_at(30).assign(entry=0.0, count=1)
    silent = pd.DataFrame({"t": [500.0, 500.0], "d": False, "entry": [500.0, 0.0], "count": [1, 0]})
    data = rs.read(pd.concat([frame, silent]), time="t", failed="d", entry="entry", count="count")
    assert marked(str(rs.fit(data, rs.Weibull()))) == marked(str(rs.fit(rs.digest(data), rs.Weibull()))) == ["MTTF"]


@pytest.mark.parametrize(
    ("end", "options", "expected"),
    [
        (30, "--quantile 0.9 --age 10", ["MTTF", "B90 life", "mean remaining life at 10"]),
        (30, "--mode mode", ["MTTF"]),
        (0.1, "--fix shape=2", ["MTTF", "B10 life"]),
    ],
    ids=["one fit", "modes", "no failures"],
)
def test_the_command_line_marks_them(end, options, expected, tmp_path):
    stopped_at(end).to_csv(tmp_path / "units.csv", index=False)
    command = ["fit", str(tmp_path / "units.csv"), "--time=t", "--failed=d", *options.split()]
    assert marked(CliRunner().invoke(relsub, command).stdout)[-len(expected) :] == expected
    assert json.loads(CliRunner().invoke(relsub, [*command, "--json"]).stdout)["extrapolated"] == expected
