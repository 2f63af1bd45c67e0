"""A regression's table, its tests of whole labels, its sentences, and its warning of unequal shapes."""

import functools
import json
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import relsub_jax as rs
from relsub_jax._cli.main import relsub

AFT = rs.AFT(rs.Weibull())


def fleet(shapes, n=3000, seed=0, window=1.0, heat=False):
    """Simulated Weibull units with late entry, at levels that have these shapes, and scales from 1 to 2."""
    rng = np.random.default_rng(seed)
    level = np.arange(n) % len(shapes)
    x = rng.normal(size=n) * heat
    scale = np.linspace(1, 2, len(shapes))[level] * np.exp(0.3 * x)
    shape = np.array(shapes)[level]
    entry = rng.uniform(0, window / 4, n)
    life = scale * ((entry / scale) ** shape + rng.exponential(size=n)) ** (1 / shape)
    end = entry + rng.uniform(0, window, n)
    frame = pd.DataFrame({"time": np.minimum(life, end), "failed": life < end, "entry": entry})
    frame["model"] = np.array([f"M{index}" for index in range(len(shapes))])[level]
    return frame.assign(heat=x) if heat else frame


def as_data(frame, **roles):
    covariates = frame.drop(columns=["time", "failed", "entry"])
    return rs.Lifetimes(frame.time, failed=frame.failed, entry=frame.entry, covariates=covariates, **roles)


def flowing(fit):
    return " ".join(str(fit).split())


@functools.cache
def three_rates():
    """Three sites with 10, 40 and 20 failures in the same exposure, whose exponential fit is known by hand."""
    site = ["A", "A", "B", "B", "C", "C"]
    data = rs.Lifetimes([100] * 6, failed=[1, 0] * 3, count=[10, 990, 40, 960, 20, 980], covariates={"site": site})
    return rs.fit(data, rs.PH(rs.Exponential()))


def test_the_table_has_the_ratios_and_tests_of_poisson_counts():
    table = three_rates().table(level=0.9)
    assert list(table.columns) == ["estimate", "stderr", "lower", "upper", "ratio", "p_value"]
    assert list(table.index) == ["rate", "site[B]", "site[C]"]
    assert table.loc["rate", ["ratio", "p_value"]].isna().all()
    error = np.sqrt(1 / 10 + 1 / 20)
    half_width = stats.norm.ppf(0.95) * error
    log_ratio = np.log(2)
    expected = [
        log_ratio,
        error,
        log_ratio - half_width,
        log_ratio + half_width,
        2,
        2 * stats.norm.sf(log_ratio / error),
    ]
    assert table.loc["site[C]"].tolist() == pytest.approx(expected)

    counts = np.array([10, 40, 20])
    statistic = counts @ (np.log(counts) - np.average(np.log(counts), weights=counts)) ** 2
    test = {"statistic": statistic, "df": 2, "p_value": stats.chi2.sf(statistic, 2)}
    assert table.attrs["label_tests"]["site"] == pytest.approx(test)
    assert "Site B fails at 4 times the rate of site A (95% bounds 2 to 8)." in flowing(three_rates())


def test_a_fit_without_covariates_has_a_table_of_its_estimates():
    found = rs.fit(rs.Lifetimes([1, 2, 3, 5], failed=[1, 1, 1, 0]), rs.Weibull(shape=2))
    table = found.table()
    assert table.loc["scale", "lower":"upper"].tolist() == list(found.confint()["scale"])
    assert list(table.index) == ["scale"] and table.ratio.isna().all() and table.attrs["label_tests"] == {}


def test_the_command_line_gives_the_same_effects(tmp_path):
    three_rates().save(tmp_path / "fit.json")
    content = json.loads(CliRunner().invoke(relsub, ["show", str(tmp_path / "fit.json"), "--json"]).stdout)
    table = three_rates().table()
    assert content["effects"]["site[B]"] == pytest.approx(table.loc["site[B]", ["ratio", "p_value"]].to_dict())
    assert content["label_tests"]["site"] == pytest.approx(table.attrs["label_tests"]["site"])


def test_one_shape_for_two_unlike_models_is_warned_of_with_their_own_shapes():
    frame = fleet([4.2, 1.1])
    with pytest.warns(rs.FitWarning, match="One shape does not suit all levels of 'model'.*shape_by='model'") as caught:
        rs.fit(as_data(frame), AFT)
    said = re.search(r"about (\S+) for model = 'M0' and (\S+) for model = 'M1'", str(caught[0].message))
    alone = [rs.fit(as_data(frame[frame.model == name]), rs.Weibull()).params["shape"] for name in ("M0", "M1")]
    assert [float(shape) for shape in said.groups()] == pytest.approx(alone, rel=0.01)


def test_equal_shapes_and_a_slight_difference_in_massive_data_pass_in_silence():
    # The warning comes at most once in a thousand, and any warning fails a test.
    for seed in range(20):
        rs.fit(as_data(fleet([1.5, 1.5], n=150, seed=seed, window=2.0)), AFT)
    assert not rs.fit(as_data(fleet([1.5, 1.65], n=60_000, window=2.0)), AFT).warnings


@pytest.mark.exhaustive
def test_the_tests_of_a_label_do_not_depend_on_how_the_model_is_written():
    data = as_data(fleet([1.5] * 3, heat=True, window=3.0))
    crossed = rs.fit(data, rs.AFT(rs.Weibull(), formula="model * heat"))
    nested = rs.fit(data, rs.AFT(rs.Weibull(), formula="model + model:heat", reference={"model": "M2"}))
    tests = crossed.table().attrs["label_tests"]
    assert {name: test["df"] for name, test in tests.items()} == {"model": 4, "model:heat": 2}
    assert nested.table().attrs["label_tests"] == {"model": pytest.approx(tests["model"], rel=1e-5)}
    # With little to find, Wald's statistic is close to the likelihood ratio.
    ratio = 2 * (crossed.loglik - rs.fit(data, AFT).loglik)
    assert tests["model:heat"]["statistic"] == pytest.approx(ratio, rel=0.05)
    assert "as long as" not in flowing(crossed)


@pytest.mark.exhaustive
def test_a_sentence_about_a_number_gives_a_ratio_of_predictions():
    frame = fleet([1.5, 1.5], heat=True, window=3.0)
    frame = frame.assign(volts=np.exp(frame.heat), metres=np.random.default_rng(0).uniform(0, 9000, len(frame)))
    found = rs.fit(as_data(frame.drop(columns="heat")), rs.AFT(rs.Weibull(), stress={"volts": "power"}))
    at = {"model": "M0", "volts": 1.0, "metres": 0.0}
    step = float(re.search(r"Raising metres by (\S+)", flowing(found)).group(1).replace(",", ""))
    sentences = {
        r"Model M1 lasts (\S+) times as long as model M0": {"model": "M1"},
        r"Doubling volts multiplies life by (\S+)": {"volts": 2.0},
        r"Raising metres by \S+ multiplies life by (\S+)": {"metres": step},
    }
    for pattern, change in sentences.items():
        said = re.search(pattern + r" \(95% bounds (\S+) to (\S+)\)", flowing(found)).groups()
        assert [float(number) for number in said] == pytest.approx(found.acceleration_factor(at, at | change), rel=0.05)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("law", "options", "roles", "method"),
    [
        (rs.PH(rs.Weibull()), {"n": 100_000}, {}, rs.Auto()),
        (rs.AFT(rs.LogNormal()), {}, {}, rs.Auto()),
        (AFT, {"n": 100_000, "heat": True}, {}, rs.Auto()),
        (AFT, {"n": 100_000}, {}, rs.RDS(3000)),
        (AFT, {}, {"weight": np.linspace(1, 30, 3000)}, rs.Auto()),
    ],
)
def test_unequal_shapes_are_found_however_the_fit_is_made(law, options, roles, method):
    assert not rs.fit(as_data(fleet([1.5] * 3, **options), **roles), law, method=method).warnings
    with pytest.warns(rs.FitWarning, match="does not suit all levels of 'model'.*for model = 'M1'"):
        rs.fit(as_data(fleet([1.2, 3.0, 1.2], **options), **roles), law, method=method)


@pytest.mark.exhaustive
def test_unequal_shapes_are_found_among_many_levels_and_in_a_column_of_0_and_1():
    with pytest.warns(rs.FitWarning, match="for model = 'M7' and.*fit_groups"):
        rs.fit(as_data(fleet([1.2] * 7 + [4.0] + [1.2] * 292, n=90_000, window=3.0, heat=True)), AFT)
    frame = fleet([4.2, 1.1])
    flagged = as_data(frame.assign(model=frame.model == "M1"))
    with pytest.warns(rs.FitWarning, match="for model = '0' and"):
        rs.fit(flagged, AFT)
    assert not rs.fit(flagged, rs.AFT(rs.Weibull(), shape_by="model")).warnings


@pytest.mark.exhaustive
def test_two_real_drive_models_are_known_to_differ_in_shape(real_data):
    drives = pd.read_csv(real_data / "backblaze" / "drives_2013_2016q3.csv")
    drives = drives[drives.model.isin(["ST3000DM001", "ST4000DM000"]) & (drives.exit_hours > drives.entry_hours)]
    data = rs.Lifetimes(drives.exit_hours, failed=drives.failed, entry=drives.entry_hours, covariates=drives[["model"]])
    with pytest.warns(rs.FitWarning, match=r"has 1\.\d+, .* 4\.\d+ for model = 'ST3000DM001' and 1\.\d+ for"):
        rs.fit(data, AFT)
