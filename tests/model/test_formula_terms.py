"""What a formula means, and what it may not hold. Nothing here is fitted."""

import json
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest

import relsub_jax as rs
from relsub_jax._fitting.attempts import pose_on
from relsub_jax._model.design_matrix import design_matrix
from relsub_jax._sources.opening import open_source

RNG = np.random.default_rng(0)
N = 400
FRAME = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "v": RNG.uniform(1, 5, N),
        "k": RNG.choice([2, 9, 10], N),
        "lot": RNG.choice(["A", "B", "C"], N),
        "site": RNG.choice(["X", "Y"], N),
        "batch": RNG.integers(40, size=N),
    }
)


def predictor_for(formula, frame=FRAME, **options):
    data = rs.Lifetimes(np.ones(N), failed=True, covariates={name: frame[name] for name in frame})
    return pose_on(open_source(data, "test"), rs.AFT(rs.Weibull(), formula=formula, **options)).predictor, data


def design(formula, frame=FRAME, **options):
    predictor, data = predictor_for(formula, frame, **options)
    matrix = design_matrix(predictor.blocks, predictor.encode(data._table.covariates)).dense()
    return pd.DataFrame(matrix.T, columns=[coefficient.name for coefficient in predictor.coefficients])


@pytest.mark.parametrize(
    "formula",
    [
        "x * log(v) + C(lot)",
        "lot * site * x",
        "lot:x",
        "x + lot:x",
        "lot / x",
        "lot / site",
        "site:lot:x",
        "(x + v + lot)**2 - x:v",
        "C(k) * sqrt(v)",
        "C(batch) * x",
        "C(batch):x",
        "x + I(x**2) + I(x**3):site + I(1 / v) + I(v**(-0.5)) + I(log(v + 1)**2) + I((2 - x) / 4):log1p(v)",
        "x:v + x:lot",
    ],
)
def test_the_design_is_the_one_that_formulaic_evaluates(formula):
    ours = design(formula)
    theirs = formulaic.model_matrix(formula, FRAME, context={"sqrt": np.sqrt, "log1p": np.log1p}).iloc[:, 1:]
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    for label in ("lot", "k", "batch"):
        theirs.columns = theirs.columns.str.replace(f"C({label})", label)
    plain_names = [name.replace("[T.", "[").replace(" ", "") for name in theirs]
    assert [name.replace(" ", "") for name in ours] == plain_names


@pytest.mark.parametrize("labels", ["lot:site", "C(batch):site"])
def test_labels_that_are_only_crossed_have_a_coefficient_for_each_cell_but_the_first(labels):
    cells = formulaic.model_matrix(f"0 + {labels}", FRAME)
    np.testing.assert_array_equal(design(labels), cells.iloc[:, 1:])


def test_names_are_as_written_and_any_column_can_be_quoted():
    frame = FRAME.rename(columns={"x": "temp (°C)", "v": "class", "lot": "a:b", "k": "µm"})
    found = design("C(`a:b`):`temp (°C)` + log( `class`) + I(µm^2) + log(class)", frame)
    assert list(found) == ["log( `class`)", "I(µm^2)", *(f"a:b[{lot}]:temp (°C)" for lot in "ABC")]
    np.testing.assert_allclose(found["I(µm^2)"], FRAME.k**2)


def test_the_levels_of_a_number_are_in_numeric_order_and_take_a_number_as_reference():
    assert list(design("C(k)")) == ["k[9]", "k[10]"]
    assert list(design("C(k)", reference={"k": 9.0})) == ["k[2]", "k[10]"]


def test_a_stress_enters_by_its_law_wherever_it_stands():
    found = design("site * v + I(v**2) + sqrt(v)", stress={"v": "reciprocal"})
    np.testing.assert_allclose(found[["v", "I(v**2)", "sqrt(v)"]], FRAME[["v"]].to_numpy() ** [[-1, -2, -0.5]])
    np.testing.assert_allclose(found["site[Y]:v"], (FRAME.site == "Y") / FRAME.v)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("exp(x)", "may not call 'exp'"),
        ("np.log(x)", "may not call 'np.log'"),
        ("log(abs(x))", "may not call 'abs'"),
        ("I(x * v)", r"'I\(x \* v\)' is not allowed"),
        ("I([x for x in v])", "is not allowed"),
        ("log(x, 10)", "is not allowed"),
        ("C(lot, Treatment('B'))", "reference="),
        ("x + x**2", r"I\(x\*\*2\)"),
        ("log(v)^2", r"I\(log\(v\)\*\*2\)"),
        ("x + x:x", r"I\(x\*\*2\)"),
        ("log(v) * log(v)", r"I\(log\(v\)\*\*2\)"),
        ("1 / x", "outside I"),
        ("(x + v)**99", "order of the interactions"),
        ("x - 1", "intercept"),
        ("0 + lot", "intercept"),
        ("hours ~ x", "after the ~"),
        ("x | lot", "cannot hold"),
        ("x v", "Cannot read"),
        ("log(x", "Cannot read"),
        ("1", "no covariate"),
    ],
)
def test_a_faulty_formula_is_refused_before_any_data(formula, message):
    with pytest.raises(rs.DataError, match=message):
        rs.PH(rs.Weibull(), formula=formula)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x + z", {}, "names 'z'"),
        ("log(lot)", {}, "holds labels"),
        ("x / v", {}, "For a ratio"),
        ("(x + k) / v", {}, "For a ratio"),
        ("C(k) + k:x", {}, "both inside C"),
        ("lot + lot:site:C(k)", {}, r"Write lot \* site \* k"),
        ("log(x)", {}, "log.x. has no value at x = -.*above 0"),
        ("I(1 / (k - 9))", {}, "at k = 9: it divides by 0"),
        ("log(v)", {"origin": {"v": 0}}, "no value at v = 0"),
        ("x", {"stress": {"v": "power"}}, "`stress` names 'v'"),
        ("x", {"reference": {"lot": "B"}}, "`reference` names 'lot'"),
    ],
)
def test_a_formula_that_does_not_suit_the_data_is_refused(formula, options, message):
    with pytest.raises(rs.DataError, match=message):
        design(formula, **options)


def test_names_that_could_be_read_back_in_two_ways_are_refused():
    with pytest.raises(rs.DataError, match="name of another coefficient"):
        design("x:v + `x:v`", FRAME.assign(**{"x:v": FRAME.k}))
    with pytest.raises(rs.DataError, match="ambiguous"):
        design("lot * site", FRAME.assign(lot=FRAME.lot.replace("C", "C]:site[Z")))


def test_a_law_needs_each_coefficient_of_its_formula():
    coefficients = {"log(v)": -2, "site[Y]:log(v)": 1}
    law = rs.AFT(rs.Exponential(rate=0.01), coefficients, reference={"site": "X"}, formula="log(v) + site:log(v)")
    assert law.mean(covariates={"v": 2, "site": ["X", "Y"]}) == pytest.approx([25, 50])
    with pytest.raises(rs.DataError, match="Give each of them"):
        rs.AFT(law.baseline, coefficients, reference=law.reference, formula="site * log(v)").mean(covariates={})


@pytest.mark.parametrize("call", ["open({!r}, 'w')", "I(open({!r}, 'w'))", "C(open({!r}, 'w'))", "{{open({!r}, 'w')}}"])
def test_neither_a_formula_nor_a_saved_fit_runs_code(call, tmp_path):
    formula = "celsius + " + call.format(str(tmp_path / "made"))
    with pytest.raises(rs.DataError, match="Cannot use the formula"):
        rs.AFT(rs.Weibull(), formula=formula)
    saved = json.loads((Path(__file__).parents[1] / "stored" / "version_3_formula.json").read_text())
    saved["distribution"]["formula"] = formula
    (tmp_path / "fit.json").write_text(json.dumps(saved))
    with pytest.raises(rs.DataError, match="Cannot use the formula"):
        rs.load(tmp_path / "fit.json")
    assert not (tmp_path / "made").exists()
