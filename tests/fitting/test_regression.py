"""Covariates."""

import functools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from support import OwnWeibull, distance, vector, weibull_fleet

import relsub_jax as rs

AT = {"heat": 45, "site": "C"}


@functools.cache
def fleet(n=4000, window=3.0, rare=0.2):
    rng = np.random.default_rng(5)
    heat, site = rng.normal(40, 5, n), rng.choice(["A", "B", "C"], n, p=[0.6 - rare, 0.4, rare])
    factor = np.exp(-0.03 * (heat - 40) + 0.3 * (site == "B") - 0.5 * (site == "C"))
    return weibull_fleet(n, window, factor=factor, covariates={"heat": heat, "site": site})


def with_columns(data, **columns):
    return rs.Lifetimes(data.time, failed=data.failed, entry=data.entry, covariates=columns)


@pytest.fixture(scope="module")
def aft():
    return rs.fit(fleet(), rs.AFT(rs.Weibull()))


def test_the_weibull_aft_agrees_with_lifelines(aft):
    data = fleet()
    frame = pd.DataFrame({"t": data.time, "d": data.failed, "e": data.entry, **data.covariates})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import lifelines

        peer = lifelines.WeibullAFTFitter().fit(frame, "t", "d", entry_col="e", formula="heat + site")
    assert aft.loglik == pytest.approx(peer.log_likelihood_, abs=1e-3)
    for ours, theirs in (("heat", "heat"), ("site[B]", "site[T.B]"), ("site[C]", "site[T.C]")):
        assert aft.params[ours] == pytest.approx(peer.params_["lambda_", theirs], abs=0.02 * aft.stderr[ours])
        assert aft.stderr[ours] == pytest.approx(peer.standard_errors_["lambda_", theirs], rel=1e-2)


def test_weibull_aft_and_ph_are_one_model(aft):
    ph = rs.fit(fleet(), rs.PH(rs.Weibull()))
    np.testing.assert_allclose(vector(ph.params), vector(aft.params) * [1, 1, *[-aft.params["shape"]] * 3], rtol=1e-8)
    for ask in (
        lambda fit: fit.mttf(covariates=AT),
        lambda fit: fit.mean_remaining_life([1, 2], covariates={"heat": [30, 50], "site": "A"}),
        lambda fit: fit.quantile(0.1, covariates=AT),
        lambda fit: fit.quantile(0.1, covariates=AT, profile=fleet()),
        lambda fit: fit.survival([[1], [2]], covariates={"heat": 45, "site": ["A", "B"]}),
        lambda fit: fit.hazard(2, covariates=AT),
    ):
        np.testing.assert_allclose(ask(ph), ask(aft), rtol=1e-5)


def test_predictions_are_the_baselines_at_a_stretched_scale(aft):
    p = aft.params
    law = rs.Weibull(p["shape"], p["scale"] * np.exp(45 * p["heat"] + p["site[C]"]))
    assert aft.mttf(covariates=AT).value == pytest.approx(law.mean(), rel=1e-10)
    assert aft.distribution.hazard(2, covariates=AT) == pytest.approx(law.hazard(2), rel=1e-10)
    ages = fleet().time[~fleet().failed]
    expected = np.sum(1 - law.survival(ages + 1) / law.survival(ages))
    assert rs.forecast(aft, fleet(), 1, covariates=AT).value == pytest.approx(expected, rel=1e-10)
    assert rs.log_likelihood(aft.distribution, fleet()) == pytest.approx(aft.loglik, rel=1e-12)


def test_the_coding_changes_no_prediction(aft):
    other = rs.fit(fleet(), rs.AFT(rs.Weibull(), reference={"site": "C"}, origin={"heat": 45}))
    assert list(other.params) == ["shape", "scale", "heat", "site[A]", "site[B]"]
    np.testing.assert_allclose(other.quantile(0.1, covariates=AT), aft.quantile(0.1, covariates=AT), rtol=1e-6)
    assert other.params["scale"] == pytest.approx(aft.quantile(1 - np.exp(-1), covariates=AT).value)


@pytest.mark.parametrize("link", [rs.AFT, rs.PH])
def test_a_users_family_and_fixed_values_reach_the_same_maximum(link):
    free = rs.fit(fleet(), link(rs.Weibull()))
    held = link(OwnWeibull(shape=free.params["shape"]), {"site[B]": free.params["site[B]"]})
    fit = rs.fit(fleet(), held)
    assert fit.params == pytest.approx({name: free.params[name] for name in ("scale", "heat", "site[C]")}, rel=1e-6)


def test_a_unix_time_covariate_fits_as_its_centred_copy_does(real_data):
    case = next(case for case in json.loads((real_data / "field_cases.json").read_text()) if "covariate" in case)
    when = np.array(case["covariate"])

    def fit(values):
        return rs.fit(
            rs.Lifetimes(case["time"], failed=case["failed"], covariates={"when": values}), rs.AFT(rs.Weibull())
        )

    with pytest.warns(rs.FitWarning, match="baseline is reported at"):
        raw = fit(when)
    centred = fit(when - when.mean())
    assert (raw.loglik, raw.params["when"], raw.stderr["when"]) == pytest.approx(
        (centred.loglik, centred.params["when"], centred.stderr["when"]), rel=1e-6
    )
    np.testing.assert_allclose(
        raw.mttf(covariates={"when": when}), centred.mttf(covariates={"when": when - when.mean()}), rtol=1e-6
    )


@pytest.mark.exhaustive
def test_a_rare_level_is_never_lost():
    data = fleet(300_000, 1.5, 2e-4)
    exact = rs.fit(data, rs.AFT(rs.Weibull()), method=rs.Full())
    for method in (rs.Uniform(r=2000), rs.RDS(r=1000), rs.RDCS(r=20_000), rs.RDS(r=1000, control_variate=True)):
        for seed in range(5):
            fit = rs.fit(data, rs.AFT(rs.Weibull()), method=method, seed=seed)
            assert np.all(np.abs(vector(fit.params) - vector(exact.params)) < 4.5 * vector(fit.subsampling_stderr))
    fits = [rs.fit(data, rs.AFT(rs.Weibull()), method=rs.Auto(0.2), seed=seed) for seed in range(10)]
    assert fits[0].method != rs.Full()
    assert np.sqrt(np.mean([distance(fit, exact) ** 2 for fit in fits], axis=0)).max() < 0.2


def test_faulty_columns_and_levels_are_named():
    data = fleet()
    heat, site = data.covariates.values()
    for columns, error, message in [
        ({"heat": heat, "volts": np.full(4000, 0.1)}, rs.DataError, r"\['volts'\] are constant"),
        ({"heat": heat, "site": ["A"] * 4000}, rs.DataError, r"\['site'\] are constant"),
        ({"c": heat, "site": site, "f": 1.8 * heat + 32}, rs.DataError, r"\['c', 'f'\] are collinear"),
        ({"shape": heat}, rs.DataError, "'shape' has the name of a parameter"),
        ({"site": np.where(data.failed | (site != "C"), site, "D")}, rs.FitError, "No unit has failed at site = 'D'"),
        ({"new": ~data.failed & (site == "C")}, rs.FitError, "No unit has failed at new = '1'"),
        ({}, rs.DataError, "no covariates"),
    ]:
        with pytest.raises(error, match=message):
            rs.fit(with_columns(data, **columns), rs.AFT(rs.Weibull()))


def test_predictions_need_known_covariates(aft):
    for covariates, message in [
        (None, "Give covariates="),
        ({"heat": 1}, r"needs the covariates \['site'\]"),
        ({"heat": 1, "site": "Z"}, "no level 'Z'"),
        ({"heat": np.nan, "site": "A"}, "missing"),
    ]:
        with pytest.raises(rs.DataError, match=message):
            aft.survival(1, covariates=covariates)


def test_saving_keeps_the_coding_and_html_keeps_labels_as_text(tmp_path):
    heat, site = fleet().covariates.values()
    data = with_columns(fleet(), heat=heat, site=np.where(site == "A", "<i>A]", site))
    fit = rs.fit(data, rs.PH(rs.Weibull(), reference={"site": "B"}, origin={"heat": 40}))
    fit.save(tmp_path / "fit.json")
    at = {"heat": 45, "site": "<i>A]"}
    assert rs.load(tmp_path / "fit.json").survival(2, covariates=at) == fit.survival(2, covariates=at)
    assert "site[&lt;i&gt;A]]" in fit._repr_html_() and "<i>" not in fit._repr_html_()


def test_auto_keeps_its_tolerance_with_many_correlated_covariates():
    rng = np.random.default_rng(2)
    columns = rng.normal(size=(10, 200_000)) + 2 * rng.normal(size=200_000)
    named = {f"x{j}": column for j, column in enumerate(columns)}
    data = weibull_fleet(200_000, 0.6, factor=np.exp(0.1 * columns[0]), covariates=named)
    exact = rs.fit(data, rs.AFT(rs.Weibull()), method=rs.Full())
    fits = [rs.fit(data, rs.AFT(rs.Weibull()), seed=seed) for seed in range(5)]
    assert rs.Full() not in [fit.method for fit in fits]
    assert np.sqrt(np.mean([distance(fit, exact) ** 2 for fit in fits], axis=0)).max() < 0.1


def test_groups_share_one_reference_level():
    heat, site = fleet().covariates.values()
    lot = np.where((site != "A") & (heat > 40), "no A", "all")
    table = rs.fit_groups(with_columns(fleet(), heat=heat, site=site, lot=lot), rs.AFT(rs.Weibull()), by="lot")
    assert table.loc["all", "status"] == "regular" and "reference level 'A'" in table.loc["no A", "note"]


def test_a_level_with_no_units_is_harmless(aft):
    data, (heat, site) = fleet(), fleet().covariates.values()
    columns = {"heat": [*heat, 0], "site": [*site, "D"]}
    more = rs.Lifetimes(
        [*data.time, 1], failed=[*data.failed, 1], entry=[*data.entry, 0], count=[1] * 4000 + [0], covariates=columns
    )
    assert rs.fit(more, rs.AFT(rs.Weibull())).params == pytest.approx(aft.params, rel=1e-9)
