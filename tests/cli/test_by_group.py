"""The table of groups does not mislead, answers the questions that one fit does, and fits a terminal."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import relsub_jax as rs
from relsub_jax._cli.main import relsub

COLUMNS = {"time": "t", "failed": "d"}
DRIVES = {"time": "exit_hours", "failed": "failed", "entry": "entry_hours"}


def run(path, options, columns=COLUMNS, width=80):
    flags = [f"--{role}={name}" for role, name in columns.items()]
    return CliRunner(env={"COLUMNS": str(width)}).invoke(relsub, ["fit", str(path), *flags, *options.split()])


def by_label(result, by="lot"):
    assert result.exit_code == 0, result.output
    return {row[by]: row for row in json.loads(result.stdout)}


def bounded(row, column):
    return row[column], row[f"{column}_lower"], row[f"{column}_upper"]


@pytest.fixture(scope="module")
def frame():
    """Twenty simulated lots, and four whose rows need care."""
    rng = np.random.default_rng(0)
    life = np.repeat(np.linspace(12, 6, 20), 200) * rng.weibull(2, 4000)
    names = [f"lot {n:02}" for n in range(20)]
    lots = pd.DataFrame({"t": np.minimum(life, 6), "d": life < 6, "lot": np.repeat(names, 200)})
    rare = 100 * rng.weibull(1, 4000)
    odd = {
        "young": (np.minimum(rare, 2), rare < 2),
        "few": ([1.0, 2.5, 4.0, 5.0, 6.0, 6.0], [1, 1, 1, 0, 0, 0]),
        "one": ([3.0, 4.0, 5.999, 6.0], [0, 0, 1, 0]),
        "none": ([2.0, 4.0, 6.0], [0, 0, 0]),
    }
    parts = [pd.DataFrame({"t": t, "d": np.array(d, bool), "lot": lot}) for lot, (t, d) in odd.items()]
    return pd.concat([lots, *parts], ignore_index=True).assign(load=lambda rows: np.arange(len(rows)) % 3)


@pytest.fixture(scope="module")
def path(frame, tmp_path_factory):
    frame.to_csv(path := tmp_path_factory.mktemp("lots") / "lots.csv", index=False)
    return path


def alone(frame, lot, **options):
    return rs.read(frame[frame.lot == lot], **COLUMNS, **options)


def test_a_groups_note_has_the_cautions_of_its_own_summary(frame):
    table = rs.fit_groups(rs.read(frame, **COLUMNS, covariates=["lot"]), rs.Weibull(), by="lot")
    assert (table.loc["lot 00":"lot 19", "note"] == "").all()
    assert "too narrow" in table.loc["few", "note"]
    assert table.loc["few", "note"] in " ".join(str(table.loc["few", "fit"]).split())
    assert "B10 life is an extrapolation, far beyond the oldest unit's age of 2," in table.loc["young", "note"]

    # One failure just before the end gives a huge shape, and Wald bounds that are a tenth of a percent apart.
    _, lower, upper = table.loc["one", "fit"].quantile(0.1)
    assert upper / lower < 1.01
    assert table.loc["one", ["b10_lower", "b10_upper"]].isna().all()
    assert "fewer failures than parameters" in table.loc["one", "note"]


def test_the_remedy_for_one_failure_gives_wide_bounds(frame):
    row = rs.fit_groups(rs.read(frame, **COLUMNS, covariates=["lot"]), rs.Weibull(shape=2), by="lot").loc["one"]
    assert row["b10_upper"] > 5 * row["b10_lower"] and "too narrow" in row["note"]


@pytest.mark.parametrize("held_as", [lambda data: data, rs.digest], ids=["rows", "digest"])
@pytest.mark.parametrize(("law", "shape"), [(rs.Weibull(shape=2), 2), (rs.Exponential(), 1)], ids=repr)
def test_a_group_without_failures_gets_the_weibayes_bound(held_as, law, shape):
    data = rs.Lifetimes([2, 4, 6], failed=[0, 0, 0], entry=[0, 1, 0], count=[1, 1, 5], covariates={"lot": list("AAB")})
    table = rs.fit_groups(held_as(data), law, by="lot", level=0.9)
    exposure = np.array([2**shape + 4**shape - 1, 5 * 6**shape])
    scale = (2 * exposure / stats.chi2.ppf(0.9, 2)) ** (1 / shape)
    np.testing.assert_allclose(table["b10_lower"], stats.weibull_min.ppf(0.1, shape, scale=scale))
    assert ("scale_lower" in table) == (shape == 2)
    assert "Weibayes" in table.loc["A", "note"] and table.loc["A", "status"] == "no failures"


def test_the_casebooks_designs_without_failures(real_data):
    cases = json.loads((real_data / "casebook" / "casebook.json").read_text(encoding="utf-8"))
    expected = next(case for case in cases if case["file"] == "weibayes_by_a.csv")["expected"]["groups"]
    options = "--fix shape=2 --level 0.9 --by design --json"
    result = run(real_data / "casebook" / "weibayes_by_a.csv", options, {"time": "hours", "failed": "failed"})
    for design, row in by_label(result, "design").items():
        assert {name: row[name] for name in expected[design]} == pytest.approx(expected[design], rel=1e-5)


def test_each_group_answers_the_questions_as_it_would_alone(frame, path):
    rows = by_label(run(path, "--by lot --quantile 0.5 --age 3 --year 2 --level 0.9 --json"))
    for lot in ("lot 07", "few"):
        fit = rs.fit(alone(frame, lot), rs.Weibull())
        assert bounded(rows[lot], "b50") == pytest.approx(fit.quantile(0.5, level=0.9))
        assert bounded(rows[lot], "survival_3") == pytest.approx(fit.survival(3, level=0.9))
        assert bounded(rows[lot], "hazard_3") == pytest.approx(fit.hazard(3, level=0.9))
        assert bounded(rows[lot], "afr_3") == pytest.approx(fit.afr(3, year=2, level=0.9))
    assert "B50 life is an extrapolation" in rows["young"]["note"]
    assert bounded(rows["one"], "b50")[1:] == (None, None)
    assert bounded(rows["none"], "afr_3") == (None, None, None)


def test_a_group_without_failures_answers_with_one_sided_bounds(frame, path):
    row = by_label(run(path, "--by lot --fix shape=2 --quantile 0.5 --age 3 --year 2 --json"))["none"]
    law = rs.weibayes(alone(frame, "none"), 2, level=0.95)
    assert bounded(row, "b50") == (None, pytest.approx(law.quantile(0.5)), None)
    assert bounded(row, "afr_3") == (None, None, pytest.approx(1 - law.survival(5) / law.survival(3)))


@pytest.mark.exhaustive
def test_the_answers_take_small_sample_bounds(frame, path):
    rows = by_label(run(path, "--by lot --where lot=few --where lot=one --small-sample --quantile 0.5 --json"))
    fit = rs.fit(data := alone(frame, "few"), rs.Weibull())
    assert bounded(rows["few"], "b50") == pytest.approx(fit.quantile(0.5, small_sample=data))
    assert "too narrow" not in rows["few"]["note"] and rows["one"]["b50_lower"] is None


@pytest.mark.exhaustive
def test_regressions_answer_at_the_covariates_given(frame, path):
    options = "--by lot --where lot=young --where lot=none --covariates load --quantile 0.01"
    assert "--quantile needs --at load=VALUE" in run(path, options).stderr
    rows = by_label(run(path, f"{options} --at load=1 --json"))
    fit = rs.fit(alone(frame, "young", covariates=["load"]), rs.AFT(rs.Weibull()))
    assert bounded(rows["young"], "b1") == pytest.approx(fit.quantile(0.01, covariates={"load": 1}))
    assert "B10 life" in run(path, f"{options} --at load=1").stdout
    assert "--at needs a fit with --covariates" in run(path, "--by lot --at load=1").stderr


@pytest.mark.parametrize("width", [80, 120])
def test_the_printed_table_is_ranked_and_fits_the_screen(path, width):
    options = "--by lot --quantile 0.2 --age 3 --year 2"
    text = run(path, options, width=width).stdout
    assert max(map(len, text.splitlines())) <= width
    assert all(heading in text for heading in ("B10 life", "B20 life", "survival to 3", "hazard at 3", "AFR from 3"))

    everything = pd.read_csv(io.StringIO(run(path, f"{options} --csv").stdout), index_col="lot")
    assert everything.index.is_monotonic_increasing and "shape_stderr" in everything
    lines = {lot: next(line for line in text.splitlines() if line.startswith(f"{lot} ")) for lot in everything.index}
    assert sorted(lines, key=lambda lot: text.index(lines[lot])) == everything.sort_values("b10").index.tolist()
    assert [lot for lot, line in lines.items() if line.endswith("?")] == ["few"]
    assert lines["one"].split()[4:6] == ["-", "-"]
    assert [lot for lot, line in lines.items() if "*" in line] == ["young"]
    assert text.count("too narrow") == 1


@pytest.mark.exhaustive
def test_the_drive_models_are_printed_and_forecast(real_data):
    path = real_data / "backblaze" / "drives_2013_2016q3.csv"
    text = run(path, "--by model", DRIVES).stdout
    assert max(map(len, text.splitlines())) <= 80 and "11,897" not in text

    options = "--by model --forecast 2191 --in-service last_date=2016-09-30"
    with warnings.catch_warnings(action="ignore", category=rs.FitWarning):
        rows = by_label(run(path, f"{options} --json", DRIVES), "model")
        table = pd.read_csv(io.StringIO(run(path, f"{options} --csv", DRIVES).stdout), index_col="model")
    assert round(rows["ST4000DM000"]["forecast"][0]["value"]) == 270
    assert table.loc["ST3000DM001", ["n_running", "forecast_2191"]].tolist() == [0, 0]
    assert rows["ST4000DM000"]["fleet_forecast"][0]["value"] == pytest.approx(table["forecast_2191"].sum())


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("options", "words"),
    [("--quantile 0.5", ["B50 life"]), ("--pool --year 2 --forecast 1", ["Pooled", "alone", "Annualised"])],
    ids=["alone", "pooled"],
)
def test_the_plot_ranks_the_groups_by_what_was_asked(path, options, words, tmp_path):
    result = run(path, f"--by lot {options} --plot {tmp_path / 'lots.svg'}")
    assert result.exit_code == 0, result.output
    drawn = (tmp_path / "lots.svg").read_text(encoding="utf-8")
    assert [word for word in [*words, "lot 19", "young"] if word not in drawn] == []
