"""Groups, survival curves and plots from files that are too large to hold."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from support import weibull_fleet

import relsub_jax as rs
from relsub_jax._cli.main import relsub

COLUMNS = {"time": "time", "failed": "failed", "entry": "entry", "covariates": ["site"]}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    site = np.random.default_rng(0).choice(["A", "B", "rare"], 600_000, p=[0.5, 0.4999, 0.0001])
    data = weibull_fleet(600_000, 2, factor=np.where(site == "B", 1.5, 1.0))
    table = pa.table({"time": data.time, "failed": data.failed, "entry": data.entry, "site": site})
    pyarrow.parquet.write_table(table, path := tmp_path_factory.mktemp("fleet") / "fleet.parquet")
    return path


def test_groups_and_comparisons_take_one_read(path, monkeypatch):
    exact = rs.fit_groups(rs.read(path, **COLUMNS), rs.Weibull(), by="site", method=rs.Full())
    scan, reads, batches = rs.scan(path, **COLUMNS), [], rs.Scan._batches
    monkeypatch.setattr(rs.Scan, "_batches", lambda self, part, rows: reads.append(part) or batches(self, part, rows))
    numbers = exact.drop(columns=["status", "note", "fit"])
    np.testing.assert_allclose(rs.fit_groups(scan, rs.Weibull(), by="site")[numbers.columns], numbers, rtol=1e-4)
    rs.compare(scan, [rs.AFT(rs.Weibull()), rs.PH(rs.Exponential())])
    assert len(reads) == 1
    full = rs.fit_groups(scan, rs.Weibull(), by="site", method=rs.Full())
    np.testing.assert_allclose(full[numbers.columns], numbers, rtol=1e-4)
    drawn = rs.fit_groups(scan, rs.Weibull(), by="site", method=rs.RDS(r=2000))
    assert np.all(np.abs(drawn["shape"] - exact["shape"]) < 4 * drawn.shape_stderr)


def assert_same_curve(found, exact, in_errors):
    """At the ages of the curve that was found, in standard errors of the exact one."""
    exact = exact.iloc[np.searchsorted(exact.index, found.index, side="right") - 1].iloc[20:-20]
    error = (exact.upper - exact.lower).to_numpy() / 4
    assert np.all(np.abs(found.survival.to_numpy()[20:-20] - exact.survival.to_numpy()) < in_errors * error)


def test_the_survival_curve_of_a_scan(path):
    found, exact = (rs.kaplan_meier(reader(path, **COLUMNS)) for reader in (rs.scan, rs.read))
    assert found.failed.sum() == exact.failed.sum() and len(found) < len(exact)
    assert_same_curve(found, exact, 0.5)


def test_whole_days_keep_their_ties_and_so_the_very_curve():
    data = weibull_fleet(300_000, 300, scale=400)
    days = rs.Lifetimes(np.ceil(data.time), failed=data.failed, entry=np.floor(data.entry))
    found, exact = rs.kaplan_meier(rs.digest(days)), rs.kaplan_meier(days)
    np.testing.assert_array_equal(found.reset_index(), exact.reset_index())


def test_inspections_and_small_scans_give_the_very_curve():
    data = rs.Lifetimes.from_intervals([0, 1, 2, 1, 3], [1, 2, None, 3, 3], count=[2, 3, 50, 4, 1])
    np.testing.assert_allclose(rs.kaplan_meier(rs.digest(data)), rs.kaplan_meier(data), rtol=1e-6)
    scan = rs.scan(pa.table({"t": [1.0, 2.0], "f": [1, 0]}), time="t", failed="f")
    assert rs.kaplan_meier(scan).survival.tolist() == [0.5]


@pytest.mark.parametrize("law", [rs.Weibull(), rs.AFT(rs.Weibull())], ids=repr)
def test_a_plot_of_a_scan_is_that_of_its_rows(path, law):
    scan = rs.scan(path, **COLUMNS)
    fit = rs.fit(scan, law)
    drawn = [rs.plot_survival(fit, data, ax=Figure().subplots()) for data in (scan, rs.read(path, **COLUMNS))]
    found, exact = (next(line for line in ax.lines if "Kaplan" in line.get_label()).get_data() for ax in drawn)
    # A curve is drawn through a limited number of its points, so neither holds every step.
    np.testing.assert_allclose(np.interp(exact[0][:-50], *found), exact[1][:-50], atol=2e-3)


def test_the_command_line_groups_and_plots_a_scan(path, tmp_path):
    command = ["fit", str(path), "--time=time", "--failed=failed", "--entry=entry", "--scan"]
    grouped = CliRunner().invoke(relsub, [*command, "--by=site"], catch_exceptions=False)
    assert "rare" in grouped.output
    CliRunner().invoke(relsub, [*command, "--plot", str(tmp_path / "fit.svg")], catch_exceptions=False)
    assert "Kaplan-Meier" in (tmp_path / "fit.svg").read_text(encoding="utf-8")
