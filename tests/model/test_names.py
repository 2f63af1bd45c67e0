"""Parameters, families and ids are told apart by what they are, not by how they print."""

import gc
import pickle
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest

import relsub_jax as rs


def lots(name, lot):
    form = np.tile(["flat", "round"], 100)
    life = np.random.default_rng(0).weibull(2, 200) * np.where(form == "round", 30, 10)
    return rs.Lifetimes(life, failed=life > 0, covariates={name: form, "lot": np.repeat(lot, 100)})


@pytest.mark.parametrize("lot", [["A", "B"], [1.0, 2.0]])
def test_a_covariate_may_be_called_shape_beside_the_shapes_of_levels(lot, tmp_path):
    found = []
    for name in ("form", "shape"):
        rs.fit(lots(name, lot), rs.AFT(rs.Weibull(), shape_by="lot")).save(tmp_path / "fit.json")
        found.append(rs.load(tmp_path / "fit.json").quantile(0.1, covariates={name: "round", "lot": lot[1]}))
    np.testing.assert_allclose(*found, rtol=1e-9)


@pytest.mark.parametrize(("name", "lot"), [("shape", ["flat", "round"]), ("shape[", ["A", "B"])])
def test_a_name_that_would_be_read_back_as_a_shape_is_refused(name, lot):
    with pytest.raises(rs.DataError, match="has the name of a parameter of Weibull"):
        rs.fit(lots(name, lot), rs.AFT(rs.Weibull(), shape_by="lot"))


def test_large_ids_are_as_many_clusters_as_small_ones():
    data, ids = rs.Lifetimes.from_times(np.sort(np.random.default_rng(0).weibull(2, 400))), np.arange(400) // 4
    large, small = (rs.fit(data, rs.Weibull(), cluster=first + ids).stderr for first in (2**55, 0))
    assert large == pytest.approx(small)


def test_compare_keeps_apart_what_prints_alike_and_drops_only_true_repeats():
    def family(power):
        class Power(rs.AbstractDistribution):
            scale: float | None = rs.parameter("time")

            def cumulative_hazard(self, t):
                return jnp.power(t / self.scale, power)

        return Power()

    data = rs.Lifetimes.from_times([8, 9, 10, 11, 13])
    table = rs.compare(data, [family(4), family(1), *(rs.Weibull(shape=shape) for shape in (4, 4, 4 + 1e-9))])
    assert sorted(table.index) == ["Power()", "Power() #2", "Weibull(shape=4)", "Weibull(shape=4) #2"]
    assert table["loglik"]["Power()"] == pytest.approx(table["loglik"]["Weibull(shape=4)"])
    assert table["loglik"]["Power() #2"] == pytest.approx(-5 * np.log(10.2) - 5)


def test_an_origin_that_is_part_of_the_model_and_far_from_the_data_is_warned_of():
    rng = np.random.default_rng(0)
    data = rs.Lifetimes(rng.lognormal(size=200), failed=True, covariates={"year": rng.integers(2015, 2022, 200)})
    with pytest.warns(rs.FitWarning, match=r"LogLogistic only where year is 0.*origin="):
        rs.fit(data, rs.PH(rs.LogLogistic()))
    assert rs.fit(data, rs.PH(rs.LogLogistic(), origin={"year": 2018})).warnings == ()


@pytest.mark.parametrize(("n", "law"), [(4000, rs.Weibull()), (40_000, rs.AFT(rs.Weibull()))])
def test_a_fit_keeps_no_rows_that_it_does_not_need(n, law):
    rng = np.random.default_rng(0)
    life, columns = rng.weibull(2, n), {f"x{i}": rng.normal(size=n) for i in range(12)}

    def fitted():
        return rs.fit(rs.Lifetimes(life, failed=True, covariates=columns), law)

    misfit = pickle.loads(pickle.dumps(fitted()))._misfit
    tracemalloc.start()
    try:
        fit = fitted()
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    # The data take 13 floats a row.
    assert kept < 3 * 8 * n
    assert misfit is not None and fit._misfit == misfit
