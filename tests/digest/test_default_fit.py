"""The default fit of large data is near the exact one, and says how near."""

import numpy as np
import pytest
from support import Gompertz, OwnWeibull, distance, moderate, vector, weibull_fleet

import relsub_jax as rs

N = 150_000


def weibull_rows(rng, shape, scale, entry, watch):
    life = scale * ((entry / scale) ** shape + rng.exponential(size=N)) ** (1 / shape)
    return {"time": np.minimum(life, entry + watch), "failed": life < entry + watch, "entry": entry}


def narrow_windows(rng):
    return weibull_rows(rng, 2, 10_000, rng.uniform(20_000, 20_500, N), rng.uniform(0, 200, N))


def steep(rng):
    return weibull_rows(rng, 40, 7.3, rng.uniform(0, 6, N), rng.uniform(0, 4, N))


def flat(rng):
    return weibull_rows(rng, 0.15, 1e6, np.zeros(N), rng.uniform(0, 1e5, N))


def many_decades(rng):
    return weibull_rows(rng, 0.5, 1.0, 10 ** rng.uniform(-12, 0, N), 10 ** rng.uniform(-6, 3, N))


def ordinary(rng):
    return weibull_rows(rng, 1.5, 3000, rng.uniform(0, 500, N), rng.uniform(10, 1500, N))


def whole_days(rng):
    rows = ordinary(rng)
    return rows | {"time": np.ceil(rows["time"]), "entry": np.floor(rows["entry"])}


def sorted_rows(rng):
    rows = ordinary(rng)
    return {name: column[np.argsort(rows["time"])] for name, column in rows.items()}


def on_edges(rng):
    """Powers of two, and the floats just below them."""
    rows = ordinary(rng)
    time = 2 ** np.ceil(np.log2(rows["time"]))
    time = np.where(rng.random(N) < 0.5, time, np.nextafter(time, 0))
    return rows | {"time": time, "entry": 2 ** np.floor(np.log2(rows["entry"]))}


def huge_counts(rng):
    rows = ordinary(rng)
    return rows | {"count": np.where((np.arange(N) % 20_000 == 0) & ~rows["failed"], 10**9, 1)}


def inspected(rng):
    time, failed, entry = ordinary(rng).values()
    lower = np.where(failed, np.maximum(time - rng.uniform(0, 200, N), entry), time)
    return {"lower": lower, "upper": np.where(failed, time + rng.uniform(0, 200, N), np.inf), "entry": entry}


FLEETS = [narrow_windows, steep, flat, many_decades, whole_days, sorted_rows, on_edges, huge_counts, inspected]
LAWS = [rs.Exponential(), rs.Weibull(), rs.LogNormal(), rs.LogLogistic(), rs.Gamma(), rs.LFP(), rs.GLFP()]


def assert_near_exact(fit, exact):
    assert fit.loglik == pytest.approx(exact.loglik, abs=0.1)
    assert (fit.status == "regular") == (exact.status == "regular")
    if exact.status == "regular":
        assert np.abs(distance(fit, exact)).max() < 0.01
        np.testing.assert_allclose(vector(fit.stderr), vector(exact.stderr), rtol=0.01)
        assert np.all(np.abs(vector(fit.params) - vector(exact.params)) <= vector(fit.subsampling_stderr))


@pytest.mark.filterwarnings("ignore::relsub_jax.FitWarning")
@pytest.mark.parametrize("law", [*LAWS, OwnWeibull(), Gompertz()], ids=repr)
@pytest.mark.exhaustive
def test_the_default_is_near_exact_on_awkward_fleets(law):
    on_digest = 0
    for seed, fleet in enumerate(FLEETS):
        rows = fleet(np.random.default_rng(seed))
        data = rs.Lifetimes.from_intervals(**rows) if "lower" in rows else rs.Lifetimes(**rows)
        try:
            fit = rs.fit(data, law)
        except rs.FitError:
            with pytest.raises(rs.FitError):
                rs.fit(data, law, method=rs.Full())
            continue
        assert_near_exact(fit, rs.fit(data, law, method=rs.Full()))
        on_digest += fit.method == rs.Auto()
    assert on_digest > len(FLEETS) / 2


def test_labels_and_few_values_have_a_digest_and_many_values_are_subsampled():
    rng, law = np.random.default_rng(0), rs.AFT(rs.Weibull())
    few = {"site": rng.choice(list("ABCDE"), 400_000), "volts": rng.choice([3.3, 5.0, 12.0], 400_000)}
    data = weibull_fleet(400_000, 2, factor=np.exp(-0.05 * few["volts"]), covariates=few)
    fit = rs.fit(data, law)
    assert fit.method == rs.Auto()
    assert_near_exact(fit, rs.fit(data, law, method=rs.Full()))
    many = weibull_fleet(400_000, 1, covariates={"heat": rng.normal(size=400_000)})
    assert "from a subsample" in str(rs.fit(many, law)) and "on a digest" in str(rs.fit(many, rs.Weibull()))


def test_a_tolerance_beyond_the_digest_is_met_exactly():
    assert rs.fit(moderate(), rs.Weibull(), method=rs.Auto(tolerance=1e-9)).method == rs.Full()


def test_programs_for_a_subsampled_default_still_run(tmp_path):
    from matplotlib.figure import Figure

    fit = rs.fit(moderate(), rs.Weibull())
    assert rs.fit(moderate(), rs.Weibull(), method=fit.method).params == fit.params
    fit.save(tmp_path / "fit.json")
    loaded = rs.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit) and "on a digest" in str(fit) and loaded.method == fit.method
    lines = rs.plot_weights(loaded, ax=Figure().subplots()).lines
    assert [line.get_label() for line in lines] == ["Still running", "Failed"]
