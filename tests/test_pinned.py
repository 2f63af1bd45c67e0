"""Fits, bounds, forecasts and printed output stay as they were released. The cases are in `pinned_cases`."""

import json

import pytest
from comparing import differences
from pinned_cases import CASES, STORED, answers

RELEASED = json.loads(STORED.read_text(encoding="utf-8"))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", sorted(CASES))
def test_a_case_gives_the_released_answers(name, request):
    real_data = request.getfixturevalue("real_data") if CASES[name].real else None
    moved = list(differences(answers(name, real_data), RELEASED[name], CASES[name].tolerance))
    assert not moved, "\n\n".join(moved)


def test_every_stored_answer_has_its_case():
    assert sorted(RELEASED) == sorted(CASES)


@pytest.mark.parametrize(
    ("found", "stored", "same"),
    [
        (1.0000005, 1.0, True),
        (1.00001, 1.0, False),
        ("nan", 1.0, False),
        ([1.0], [1.0, 2.0], False),
        ({"b": 1, "a": 1}, {"a": 1, "b": 1}, False),
        ({"n_units": 3_000_001}, {"n_units": 3_000_000}, False),
        ({"forecast_bounds": [41.0]}, {"forecast_bounds": [40.0]}, True),
        ({"forecast_bounds": [42.0]}, {"forecast_bounds": [40.0]}, False),
        ("shape  1.999", "shape 2", True),
        ("shape 1.997", "shape 1.999", False),
        ("scale 1.999", "shape 1.999", False),
        ("96% bounds", "95% bounds", False),
    ],
)
def test_the_comparison_sees_a_change_and_forgives_rounding(found, stored, same):
    assert (not list(differences(found, stored, 1e-6))) == same
