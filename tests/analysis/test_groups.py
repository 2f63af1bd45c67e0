"""A group's row is what the group gets alone, with any kind of errors and bounds."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import relsub_jax as rs
from relsub_jax._cli.main import relsub

COLUMNS = {"time": "t", "failed": "d"}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    life = 10 * rng.weibull(2, 240)
    table = pd.DataFrame({"t": np.minimum(life, 6), "d": life < 6, "lot": np.tile(["A", "B"], 120)})
    return table.assign(shop=np.arange(240) // 6)


def alone(frame, lot, **options):
    return rs.read(frame[frame.lot == lot], **COLUMNS, **options)


@pytest.mark.parametrize("errors", ["robust", "cluster by name", "cluster by labels"])
def test_a_group_has_the_robust_errors_that_it_has_alone(frame, errors):
    options = {"robust": {"robust": True}, "cluster by name": {"cluster": "shop"}}.get(errors, {"cluster": frame.shop})
    table = rs.fit_groups(rs.read(frame, **COLUMNS, covariates=["lot", "shop"]), rs.Weibull(), by="lot", **options)
    for lot in "AB":
        own = options if errors == "robust" else {"cluster": "shop"}
        fit = rs.fit(alone(frame, lot, covariates=["shop"]), rs.Weibull(), **own)
        assert table.loc[lot, "shape_stderr"] == pytest.approx(fit.stderr["shape"])
        assert table.loc[lot, "b10_lower"] == pytest.approx(fit.quantile(0.1).lower)


def test_small_sample_bounds_by_group_on_the_command_line(frame, tmp_path):
    lone = pd.DataFrame({"t": [3.0, 6.0], "d": [True, False], "lot": "C"})
    pd.concat([frame.drop(columns="shop"), lone]).to_csv(tmp_path / "lots.csv", index=False)
    command = f"fit {tmp_path / 'lots.csv'} --time t --failed d --by lot --small-sample --json".split()
    rows = {row["lot"]: row for row in json.loads(CliRunner().invoke(relsub, command).stdout)}
    fit = rs.fit(data := alone(frame, "A"), rs.Weibull())
    assert rows["A"]["b10_lower"] == pytest.approx(fit.quantile(0.1, small_sample=data).lower)
    assert rows["A"]["shape_upper"] == pytest.approx(fit.confint(small_sample=data)["shape"][1])
    assert rows["C"]["b10_lower"] is None and "need as many failures" in rows["C"]["note"]


def test_what_cannot_be_done_by_group_is_refused_before_any_fit(frame):
    data = rs.read(frame, **COLUMNS, covariates=["lot"])
    with pytest.raises(rs.FitError, match="robust errors"):
        rs.fit_groups(data, rs.Weibull(), by="lot", robust=True, small_sample=True)
    with pytest.raises(rs.DataError, match="single cluster"):
        rs.fit_groups(data, rs.Weibull(), by="lot", cluster="lot")


def test_a_weighted_group_without_failures_claims_no_bound():
    data = rs.Lifetimes([10, 30, 50], failed=[1, 0, 0], weight=[1, 2, 3], covariates={"model": ["A", "A", "B"]})
    assert rs.fit_groups(data, rs.Exponential(), by="model").loc["B", "note"] == "No failures."


def test_compare_with_shape_by_passes_over_a_family_without_a_shape(frame, tmp_path):
    frame.to_csv(tmp_path / "lots.csv", index=False)
    command = f"compare {tmp_path / 'lots.csv'} --time t --failed d --shape-by lot --dist exponential --json".split()
    assert "--dist weibull" in CliRunner().invoke(relsub, command).stderr
    weibull, exponential = json.loads(CliRunner().invoke(relsub, [*command, "--dist", "weibull"]).stdout)
    apart = sum(rs.fit(alone(frame, lot), rs.Weibull()).loglik for lot in "AB")
    assert weibull["loglik"] == pytest.approx(apart)
    assert (exponential["distribution"], exponential["status"]) == ("Exponential()", "passed over")
