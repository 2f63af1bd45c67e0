"""Find out what a row stands for: one unit, or several identical ones.

This module also finds the stresses under which the units were tested, since one fit to all of them suits none.
"""

import re

import numpy as np

from relsub_jax._cli.preview.sampled_table import SampledColumn, SampledTable
from relsub_jax._cli.preview.suggestion import NOTHING, Suggestion
from relsub_jax._data import appearances, words
from relsub_jax._model.stress_laws import CELSIUS_IN_NAME, KELVINS_IN_NAME, STRESS_LAWS

_STRESS_IN_NAME = re.compile(
    r"\b(temp\w*|celsius|kelvins?|deg\w*|volts?|voltage|kv|load|stress|humidity|rh|pressure|speed|current|vibration)\b"
)
_TEMPERATURE_IN_NAME = re.compile("temp|celsius|kelvin|deg")
_MOST_STRESS_LEVELS = 12
"""A test has a few levels of a stress. A column with more is a measurement, and is only listed as left out."""


def count_choices(table: SampledTable, ages: np.ndarray | None, failed: np.ndarray | None) -> list[Suggestion]:
    """List the answers to how many units a row stands for. `table` has only the columns that have no role yet."""
    possible = [column for column in table.numeric if appearances.could_be_counts(column.name, column.values)]
    plain = [column for column in possible if appearances.are_plainly_counts(column.name, column.values)]
    if len(plain) == 1:
        return [Suggestion({"count": plain[0].name})]

    each_row_is_a_unit = any(
        appearances.names_single_units(column.name) and column.n_distinct == len(column.cells)
        for column in table.columns
    )

    def may_count(column: SampledColumn) -> bool:
        if each_row_is_a_unit or column.values.max() <= 1:
            return False
        if ages is not None and appearances.follow_the_ages(column.values, ages):
            return False
        if appearances.may_name_counts(column.name):
            return True
        if ages is None or failed is None:
            return False
        return appearances.have_the_pattern_of_counts(column.values, ages, failed)

    doubtful = plain or [column for column in possible if may_count(column)]
    choices = [Suggestion({"count": one.name}, f"{one.name!r} is the number of units in each row") for one in doubtful]
    if not plain:
        choices.append(Suggestion({}, "each row is one unit") if choices else NOTHING)
    return choices


def stress_choices(table: SampledTable) -> list[Suggestion]:
    """Offer a regression beside the plain fit, if some columns without a role are the stresses of a test."""
    stresses = [column for column in table.numeric if _is_a_stress(column)]
    if not stresses:
        return [NOTHING]
    listed = " and ".join(repr(column.name) for column in stresses)
    options: dict[str, str | None] = {}
    covariates = []
    for column in stresses:
        law = _temperature_law(column)
        if law is not None and "stress" not in options:
            options["stress"] = f"{column.name}={law}"
        else:
            covariates.append(column.name)
    if covariates:
        options["covariates"] = ",".join(covariates)

    regression = Suggestion(options, f"life depends on {listed}")
    return [regression, Suggestion({}, f"life does not depend on {listed}")]


def _temperature_law(column: SampledColumn) -> str | None:
    """Name the Arrhenius law for a column whose name and values agree on a scale. Returns None for any other."""
    for law, pattern in (("arrhenius", CELSIUS_IN_NAME), ("arrhenius_kelvin", KELVINS_IN_NAME)):
        is_named_so = pattern.search(words.fold(column.name)) and _TEMPERATURE_IN_NAME.search(words.fold(column.name))
        lowest = np.nanmin(column.values)
        highest = np.nanmax(column.values)
        if is_named_so and not STRESS_LAWS[law].scale_warnings(column.name, lowest, highest):
            return law
    return None


def _is_a_stress(column: SampledColumn) -> bool:
    """Tell whether a column is named as a stress, and has a few levels that each hold for several rows."""
    is_named_so = _STRESS_IN_NAME.search(" ".join(appearances.name_words(column.name))) is not None
    has_levels = 1 < column.n_distinct <= min(_MOST_STRESS_LEVELS, len(column.cells) / 2)
    return is_named_so and has_levels and "," not in column.name
