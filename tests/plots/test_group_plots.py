"""The ranked plot of groups, the curves of a few, and the label and colour of any plot. The data are simulated."""

import functools

import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

import relsub_jax as rs
from relsub_jax._plots.sheet import write_groups_sheet


@functools.cache
def lots(n_lots=4):
    """The last lot has no failures, and the one before it has one."""
    rng = np.random.default_rng(0)
    lot = np.repeat(np.arange(n_lots), 150)
    life = rng.permutation(np.linspace(3, 6, n_lots))[lot] * rng.weibull(2, len(lot))
    life[lot >= n_lots - 2] = 9
    life[-151] = 2
    return rs.Lifetimes(np.minimum(life, 3), failed=life < 3, covariates={"lot": [f"L{at}" for at in lot]})


@functools.cache
def table(n_lots=4):
    return rs.fit_groups(lots(n_lots), rs.Weibull(), by="lot")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def names(ax):
    return [name.get_text().split()[0] for name in ax.get_yticklabels()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def bars(ax, which=0):
    """Each bar's two ends, by the name of its row."""
    segments = ax.collections[which].get_segments()
    return {names(ax)[round(start[1]) - 1]: (start[0], end[0]) for start, end in segments}


def test_groups_are_ranked_by_the_tables_own_lives(ax):
    fits = table()
    rs.plot_groups(fits, ax=ax)
    best_first = fits.b10[["L0", "L1"]].sort_values(ascending=False)
    assert names(ax) == [*best_first.index, "L2", "L3"] and ax.yaxis_inverted()
    np.testing.assert_allclose(ax.lines[0].get_xdata(), best_first)
    assert bars(ax) == {lot: tuple(fits.loc[lot, ["b10_lower", "b10_upper"]]) for lot in ("L0", "L1")}
    assert [(text.get_text(), text.get_position()[1]) for text in ax.texts] == [("no estimate", 4)]
    assert "No bounds" in legend(ax)


@pytest.mark.parametrize(
    ("options", "ask"),
    [
        ({"p": 0.01}, lambda fit: fit.quantile(0.01, level=0.8)),
        ({}, lambda fit: fit.quantile(0.1, level=0.8)),
        ({"age": 2}, lambda fit: fit.hazard(2, level=0.8)),
        ({"age": 2, "year": 1}, lambda fit: fit.afr(2, year=1, level=0.8)),
    ],
)
def test_another_life_or_a_rate_is_ranked_with_the_best_first(options, ask, ax):
    rs.plot_groups(table(), level=0.8, ax=ax, **options)
    assert bars(ax) == {lot: pytest.approx(ask(table().fit[lot])[1:]) for lot in ("L0", "L1")}
    best = min if "age" in options else max
    assert names(ax)[0] == best(("L0", "L1"), key=lambda lot: ask(table().fit[lot]).value) and "80%" in ax.get_xlabel()


@pytest.mark.parametrize("small_sample", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_bounds_that_are_too_narrow_are_dotted(small_sample, ax):
    life = np.random.default_rng(0).weibull(2, 105)
    data = rs.Lifetimes(life, failed=np.ones(105), covariates={"lot": ["few"] * 5 + ["many"] * 100})
    rs.plot_groups(rs.fit_groups(data, rs.Weibull(), by="lot", small_sample=small_sample), ax=ax)
    styles = ax.collections[0].get_linestyles()
    dotted = [lot for lot, (_, dashes) in zip(names(ax), styles, strict=True) if dashes]
    assert dotted == ([] if small_sample else ["few"])
    assert ("Few failures: bounds too narrow" in legend(ax)) == bool(dotted)


def test_a_group_without_failures_shows_its_one_sided_bound(ax):
    fits = rs.fit_groups(lots(), rs.Weibull(shape=2), by="lot")
    rs.plot_groups(fits, ax=ax)
    assert bars(ax)["L3"] == (fits.b10_lower["L3"], ax.get_xlim()[1])


@pytest.mark.exhaustive
def test_pooled_estimates_stand_beside_the_groups_own(ax, tmp_path):
    pooled = rs.fit_pooled(lots(20), rs.Weibull(), by="lot")
    rs.plot_groups(pooled, alone=table(20).iloc[::-1], ax=ax)
    assert legend(ax)[:2] == ["Pooled", "Each group alone"] and len(bars(ax)) == 20
    assert bars(ax)["L7"] == pytest.approx(pooled.groups["L7"].quantile(0.1)[1:])
    assert bars(ax, 1)["L7"] == pytest.approx(table(20).fit["L7"].quantile(0.1)[1:])
    write_groups_sheet(pooled, lots(20), tmp_path / "lots.png", alone=table(20))
    assert (tmp_path / "lots.png").stat().st_size > 10_000


def test_many_groups_have_ranks_in_place_of_names(ax, monkeypatch):
    monkeypatch.setattr("relsub_jax._plots.ranking._MOST_NAMED", 3)
    assert rs.plot_groups(table(), ax=ax).get_ylabel() == "Rank among 4 groups, of which the last 1 have no estimate"


@pytest.mark.parametrize("plot", [rs.plot_survival, rs.plot_hazard, rs.plot_probability])
def test_each_groups_curve_and_points_are_those_of_its_own_plot(plot, ax):
    plot(table(), lots(), ax=ax)
    assert legend(ax) == ["L0", "L1"]
    assert ax.get_legend().get_title().get_text() == "lot: the 2 of 4 with an estimate"
    rows = slice(150, 300)
    own = plot(table().fit["L1"], rs.Lifetimes(lots().time[rows], failed=lots().failed[rows]))
    first, _, *second = ax.lines
    for line, expected in zip(second, own.lines, strict=True):
        np.testing.assert_allclose(line.get_xydata().astype(float), expected.get_xydata().astype(float))
        assert line.get_color() == second[0].get_color() != first.get_color()


def test_of_many_groups_those_with_the_most_failures_are_drawn(ax):
    rs.plot_survival(table(14), ax=ax)
    assert legend(ax) == table(14).n_failed.nlargest(6).index.tolist()


@pytest.mark.parametrize("plot", [rs.plot_survival, rs.plot_hazard, rs.plot_probability])
def test_a_label_and_a_colour_name_one_curve_with_its_data(plot, ax):
    plot(table().fit["L0"], lots(), ax=ax, label="_from $5 to $6", color="red")
    assert legend(ax) == [r" _from \$5 to \$6"] and {line.get_color() for line in ax.lines} == {"red"}


@pytest.mark.exhaustive
def test_the_other_plots_take_a_label_and_a_colour():
    rng = np.random.default_rng(0)
    volts = np.repeat([10, 20], 3000)
    data = rs.Lifetimes(rng.weibull(2, 6000) / volts, failed=np.ones(6000), covariates={"volts": volts})
    look = {"label": "ours", "color": "red"}
    plots = [
        rs.plot_life_stress(rs.fit(data, rs.AFT(rs.Weibull(), stress={"volts": "power"})), data, **look),
        rs.plot_weights(rs.fit(data, rs.Weibull(), method=rs.Uniform(r=500)), **look),
        rs.plot_groups(table().iloc[:2], **look),
    ]
    for ax in plots:
        assert all(entry.startswith("ours") for entry in legend(ax))
        assert {to_rgba(line.get_color()) for line in ax.lines} == {to_rgba("red")}


def test_what_cannot_be_ranked_is_refused(ax):
    with pytest.raises(TypeError, match="fit_groups or fit_pooled"):
        rs.plot_groups(table().fit["L0"], ax=ax)
    with pytest.raises(rs.DataError, match="No group has a finite estimate"):
        rs.plot_groups(table().loc[["L3"]], ax=ax)
    rs.plot_groups(table(), ax=ax)
    with pytest.raises(rs.DataError, match="alone="):
        rs.plot_groups(table(), ax=ax)
