"""Labels with many levels are summed by segment, and must give what a column of 0 and 1 for each level gives."""

import functools
import json
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import distance, vector

import relsub_jax as rs
from relsub_jax._engine.newton import inverse
from relsub_jax._engine.principal_axes import principal_axes
from relsub_jax._model.design_blocks import DesignBlock, Factor
from relsub_jax._model.design_matrix import design_matrix
from relsub_jax._results import storage
from relsub_jax._sources.peers import pack, unpack

AFT = rs.AFT(rs.Weibull())
STORED = Path(__file__).parents[1] / "stored" / "version_3_packed.json"


def names(codes, prefix="L"):
    return np.char.add(prefix, np.char.zfill(np.asarray(codes).astype(str), 4))


@functools.cache
def lots(n_levels=40, n=4000, seed=0):
    """Simulated lots of Weibull units with late entry, as a data frame."""
    rng = np.random.default_rng(seed)
    lot = rng.permutation(n) % n_levels
    heat = rng.normal(20, 3, n)
    scale = 1000 * np.exp(rng.normal(0, 0.3, n_levels)[lot] - 0.05 * (heat - 20))
    entry = rng.uniform(0, 200, n)
    life = scale * ((entry / scale) ** 1.5 + rng.exponential(size=n)) ** (1 / 1.5)
    end = entry + rng.uniform(0, 1500, n)
    columns = {"time": np.minimum(life, end), "failed": life < end, "entry": entry, "lot": names(lot), "heat": heat}
    return pd.DataFrame(columns).assign(site=names(rng.integers(35, size=n), "S"))


def as_data(frame, covariates=("lot", "heat"), **roles):
    given = frame[list(covariates)] if isinstance(covariates, tuple) else covariates
    return rs.Lifetimes(frame.time, failed=frame.failed, entry=frame.entry, covariates=given, **roles)


def dummies(frame):
    """The same covariates as numbers, in the same order, which takes the path that writes every row out."""
    return pd.get_dummies(frame.lot, dtype=float).iloc[:, 1:].assign(heat=frame.heat)


def assert_same_fit(found, reference):
    assert found.loglik == pytest.approx(reference.loglik, abs=1e-6)
    errors = vector(reference.stderr)
    assert np.abs(vector(found.params) - vector(reference.params)) / errors == pytest.approx(0, abs=1e-4)
    assert (found.cov - reference.cov) / np.outer(errors, errors) == pytest.approx(0, abs=1e-4)


def test_products_with_segments_are_those_of_the_whole_matrix():
    rng = np.random.default_rng(0)
    n = 3000
    lot, site, x = rng.integers(50, size=n), rng.integers(36, size=n), rng.normal(size=n)
    blocks = [
        DesignBlock(labels=(Factor(1, 36),)),
        DesignBlock(numbers=(2,)),
        DesignBlock(labels=(Factor(0, 50),)),
        DesignBlock(numbers=(2,), labels=(Factor(1, 36, has_reference=False),)),
    ]
    whole = np.vstack([np.eye(36)[1:, site], x, np.eye(50)[1:, lot], np.eye(36)[:, site] * x])
    is_free = rng.random(len(whole)) < 0.9
    design = design_matrix(blocks, (lot, site, x)).only(is_free)
    whole = whole[is_free]
    leading, factor = rng.normal(size=(2, n)), rng.normal(size=n)
    scores = np.vstack([leading, whole * factor])
    expected = scores @ scores.T
    vectors = rng.normal(size=(3, len(scores)))

    assert np.array_equal(design.dense(), whole)
    assert design.times(vectors[:, 2:]) == pytest.approx(vectors[:, 2:] @ whole)
    assert design.sums(leading) == pytest.approx(leading @ whole.T)
    assert design.quadratic_forms(expected, leading, factor) == pytest.approx(((expected @ scores) * scores).sum(0))
    products = design.products(leading @ leading.T, leading * factor, factor**2)
    assert len(products.diagonal) == is_free[36:85].sum()
    assert np.asarray(unpack(pack(products))) == pytest.approx(expected)
    assert inverse(products) == pytest.approx(np.linalg.inv(expected), abs=1e-10)
    assert principal_axes(products).solved(vectors) == pytest.approx(np.linalg.solve(expected, vectors.T).T)


def test_thousands_of_exponential_levels_have_their_closed_form_in_little_memory(tmp_path):
    frame = lots(2000, 200_000)
    data = as_data(frame, ("lot",))
    tracemalloc.start()
    found = rs.fit(data, rs.PH(rs.Exponential()))
    mttf = found.quantile(1 - np.exp(-1), covariates={"lot": frame.lot[:50_000].to_numpy()})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    # A column for each level would take 3,200 MB in the fit, and 800 MB in the prediction.
    assert peak < 250e6

    by_lot = frame.assign(exposure=frame.time - frame.entry).groupby("lot")[["failed", "exposure"]].sum()
    log_rates = np.log(by_lot.failed / by_lot.exposure).to_numpy()
    assert vector(found.params)[1:] == pytest.approx(log_rates[1:] - log_rates[0], abs=1e-6)
    variances = 1 / by_lot.failed.to_numpy()
    assert vector(found.stderr)[1:] == pytest.approx(np.sqrt(variances[1:] + variances[0]), rel=1e-3)
    own = by_lot.loc[frame.lot[:50_000]]
    assert np.allclose(mttf.upper, own.exposure / own.failed * np.exp(1.959964 / np.sqrt(own.failed)), rtol=1e-3)

    assert len(str(found)) < 3000 and len(repr(found)) < 400 and len(found.table()) == 2000
    with pytest.raises(rs.DataError, match=r"no level 'X'.*and 1,992 more") as caught:
        found.mttf(covariates={"lot": "X"})
    assert len(str(caught.value)) < 200
    found.save(tmp_path / "fit.json")
    assert (tmp_path / "fit.json").stat().st_size < 25e6
    assert np.allclose(rs.load(tmp_path / "fit.json").cov, found.cov, rtol=1e-12, atol=1e-15)


def test_a_stored_fit_with_packed_covariances_opens(tmp_path, monkeypatch):
    assert json.loads(STORED.read_text())["version"] == 3
    found = rs.load(STORED)
    # Its lots had 4 and 9 failures, so the log rate and the log ratio have these covariances.
    assert found.stderr["lot[B]"] == pytest.approx(np.sqrt(1 / 4 + 1 / 9))
    assert found.cov[1, 0] == found.cov[0, 1] == pytest.approx(-found.params["rate"] / 4)
    monkeypatch.setattr(storage, "_MOST_LISTED_PARAMETERS", 1)
    found.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again["packed_covariances"] == json.loads(STORED.read_text())["packed_covariances"]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda f: f.assign(lot=names(f.index)), rs.DataError, "'lot' has 30,000 different values.*looks like an id"),
        (lambda f: f.assign(lot=names(f.index % 5001)), rs.DataError, "5,001 levels.*allows 5,000.*fit_pooled"),
        (lambda f: f.assign(site=names(f.index % 1500), lot=names(f.index // 15)), rs.DataError, "have 1,499.*1,000"),
        (lambda f: f.assign(lot=names(f.index % 4000), failed=f.index < 3000), rs.FitError, "992 more.*fit_pooled"),
    ],
)
def test_too_many_levels_are_refused_in_a_few_words(change, error, message):
    with pytest.raises(error, match=message) as caught:
        rs.fit(as_data(change(lots(40, 30_000)), ("lot", "site")), AFT)
    assert len(str(caught.value)) < 600


def test_an_id_is_recognised_as_a_label_of_several_rows_and_as_a_number():
    frame = lots()
    periods = frame.assign(serial=names(frame.index // 4), failed=frame.failed & (frame.index % 4 == 3))
    with pytest.raises(rs.DataError, match=r"'serial'.*looks like an id.*id="):
        rs.fit(as_data(periods, ("serial",)), AFT)
    for name in ("serial_number", "unit", "Unit ID"):
        with pytest.warns(rs.FitWarning, match=f"'{name}' looks like an id"):
            rs.fit(as_data(frame, {name: frame.index + 1000}), AFT)
    for name, values in {"heat index": frame.heat.round(), "pipe_id": frame.heat, "unit price": frame.heat}.items():
        assert not rs.fit(as_data(frame, {name: values}), AFT).warnings


@pytest.mark.exhaustive
@pytest.mark.parametrize("law", [AFT, rs.PH(rs.LogNormal(), origin={"heat": 20})])
def test_a_label_gives_what_its_columns_of_0_and_1_give(law):
    frame = lots()
    by_label, by_columns = as_data(frame), as_data(frame, dummies(frame))
    found, reference = rs.fit(by_label, law), rs.fit(by_columns, law)
    assert_same_fit(found, reference)
    some = frame[:7]
    factors = [
        fit.acceleration_factor(rows[:7], rows[3:4]) for fit, rows in ((found, frame), (reference, dummies(frame)))
    ]
    assert np.array(factors[0]) == pytest.approx(np.array(factors[1]), rel=1e-5, abs=1e-6)
    for predict in (
        lambda fit, at: fit.quantile([[0.1], [0.5]], covariates=at),
        lambda fit, at: fit.mttf(covariates=at),
    ):
        assert np.array(predict(found, some)) == pytest.approx(
            np.array(predict(reference, dummies(frame)[:7])), rel=1e-5
        )


@pytest.mark.exhaustive
def test_robust_errors_checks_forecasts_and_bounds_are_those_of_the_columns():
    frame = lots()
    rng = np.random.default_rng(1)
    clusters = rng.integers(300, size=len(frame))
    weights = np.where(frame.failed, 1.0, rng.uniform(1, 2, len(frame)))
    at = [{"lot": "L0007", "heat": 22}, dict(dummies(frame)[frame.lot == "L0007"].iloc[0]) | {"heat": 22}]
    results = []
    for covariates, where in zip((("lot", "heat"), dummies(frame)), at, strict=True):
        data, weighted = as_data(frame, covariates), as_data(frame, covariates, weight=weights)
        plain, with_weights = rs.fit(data, AFT), rs.fit(weighted, AFT)
        fits = [rs.fit(data, AFT, robust=True), rs.fit(data, AFT, cluster=clusters), with_weights]
        numbers = [
            rs.check(plain, data).p_value,
            rs.check(with_weights, weighted).p_value,
            *rs.check(plain, data).influential.influence[:3],
            *rs.forecast(plain, data, 300),
            *plain.quantile(0.1, covariates=where, profile=data),
            *plain.quantile(0.1, covariates=where, small_sample=data),
        ]
        results.append((fits, numbers))
    (fits, numbers), (reference_fits, reference_numbers) = results
    for found, reference in zip(fits, reference_fits, strict=True):
        assert_same_fit(found, reference)
    assert numbers == pytest.approx(reference_numbers, rel=1e-3)


@pytest.mark.exhaustive
def test_two_wide_labels_a_slope_for_each_level_and_fixed_coefficients_reach_the_maximum():
    frame = lots(40, 12_000)
    data = as_data(frame, ("lot", "heat", "site"))
    fixed = {"lot[L0003]": 0.1, "site[S0002]": 0.0}
    found = rs.fit(data, rs.AFT(rs.Weibull(), fixed, formula="lot * heat + site"))

    lot, site = (pd.get_dummies(frame[name], dtype=float).iloc[:, 1:] for name in ("lot", "site"))
    columns = {"heat": frame.heat, **lot, **{f"{name}:heat": lot[name] * frame.heat for name in lot}, **site}
    columns = pd.DataFrame(columns).rename(columns=lambda name: name.replace("L", "lot[L").replace("S", "site[S"))
    columns.columns = [name.replace(":", "]:") if ":" in name else name + "]" * ("[" in name) for name in columns]
    coefficients = found.distribution.coefficients
    log_scale = np.log(found.params["scale"]) + columns.to_numpy() @ [coefficients[name] for name in columns]
    shape = found.params["shape"]
    rise = (frame.time**shape - frame.entry**shape) * np.exp(-shape * log_scale)
    # The score of a Weibull's log scale is shape * (rise - failed), and its information is shape**2 * rise.
    free = columns.drop(columns=list(fixed)).to_numpy()
    assert (rise - frame.failed) @ free / np.sqrt(rise @ free**2) == pytest.approx(0, abs=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [rs.Auto(), rs.RDS(20_000), rs.RDCS(60_000, criterion="L"), rs.Uniform(20_000)])
def test_a_digest_and_the_subsampling_methods_are_as_near_the_exact_fit_as_they_say(method):
    data = as_data(lots(40, 100_000), ("lot",))
    exact = rs.fit(data, AFT, method=rs.Full())
    found = rs.fit(data, AFT, method=method)
    if isinstance(method, rs.Auto):
        assert distance(found, exact).max() < 0.1
        return
    # In its own covariance, the error of 41 estimates is chi-squared, and these are its quantiles at 1e-4 and 1 - 1e-4.
    error = found._working - exact._working
    assert 15 < error @ np.linalg.solve(found._subsampling, error) < 84


@pytest.mark.exhaustive
def test_a_scan_histories_and_failure_modes_take_many_levels(tmp_path):
    frame = lots()
    robust = rs.fit(as_data(frame), rs.PH(rs.Weibull()), robust=True)
    frame.to_csv(tmp_path / "lots.csv", index=False)
    scan = rs.scan(tmp_path / "lots.csv", time="time", failed="failed", entry="entry", covariates=["lot", "heat"])
    assert_same_fit(rs.fit(scan, rs.PH(rs.Weibull()), robust=True), robust)

    middle = (frame.entry + frame.time) / 2
    halves = pd.concat([frame.assign(time=middle, failed=False), frame.assign(entry=middle)])
    assert_same_fit(rs.fit(as_data(halves, id=halves.index), rs.PH(rs.Weibull()), robust=True), robust)

    # Two modes that share the failures at random have scores whose sum is nearly that of the whole.
    modes = frame.assign(mode=np.where(frame.failed, np.where(frame.index % 2, "a", "b"), "none"))
    system = rs.fit_modes(as_data(modes, ("lot", "heat", "mode")), rs.PH(rs.Weibull()), by="mode", robust=True)
    at = {"lot": "L0003", "heat": 20}
    assert system.survival(500, covariates=at) == pytest.approx(robust.survival(500, covariates=at), rel=0.01)


@pytest.mark.exhaustive
def test_a_covariate_that_is_the_same_within_each_level_and_an_outlier_are_named():
    frame = lots()
    with pytest.raises(rs.DataError, match=r"\['lot', 'factory'\] are collinear"):
        rs.fit(as_data(frame.assign(factory=frame.lot.str[-1]), ("lot", "heat", "factory")), AFT)
    mistyped = frame.assign(time=frame.time.mask(frame.index == 17, 1e9))
    with pytest.warns(rs.FitWarning, match="hangs on row 17"):
        rs.fit(as_data(mistyped), AFT)


@pytest.mark.exhaustive
def test_small_levels_bias_the_shape_by_about_what_the_warning_says():
    rng = np.random.default_rng(0)
    life = rng.weibull(2.0, 4000)
    with pytest.warns(rs.FitWarning, match="only 5 failures each.*roughly 10% or more.*levels differ.*fit_pooled"):
        found = rs.fit(rs.Lifetimes(life, failed=life > 0, covariates={"lot": names(np.arange(4000) % 800)}), AFT)
    assert 1.1 < found.params["shape"] / 2 < 1.3

    # With as few failures among many running units there is no such bias, and no warning.
    life = rng.weibull(2.0, (800, 400))
    life = life[(life < 0.12).any(axis=1)]
    lot = names(np.arange(life.size) // 400)
    with warnings.catch_warnings(action="error"):
        found = rs.fit(
            rs.Lifetimes(life.ravel().clip(0, 0.12), failed=life.ravel() < 0.12, covariates={"lot": lot}), AFT
        )
    assert abs(found.params["shape"] - 2) < 4 * found.stderr["shape"]


@pytest.mark.exhaustive
def test_cumulative_exposure_takes_many_levels_up_to_its_own_limit():
    def stepped(frame):
        middle = (frame.entry + frame.time) / 2
        steps = [frame.assign(time=middle, failed=False), frame.assign(entry=middle, heat=frame.heat + 3)]
        return pd.concat(steps)

    rows = stepped(lots(40, 1500))
    found = rs.fit(as_data(rows, id=rows.index), AFT, robust=True)
    assert_same_fit(found, rs.fit(as_data(rows, dummies(rows), id=rows.index), AFT, robust=True))
    rows = stepped(lots(300, 30_000))
    with pytest.raises(rs.DataError, match=r"300 coefficients, and AFT allows 200.*use PH"):
        rs.fit(as_data(rows, id=rows.index), AFT)
