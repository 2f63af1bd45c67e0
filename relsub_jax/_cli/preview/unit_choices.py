"""Find out what a row stands for: one unit, several identical ones, or a stretch of one unit's history.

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
_FEWEST_HISTORIES = 2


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


def stress_choices(table: SampledTable, are_histories: bool) -> list[Suggestion]:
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
    if are_histories:
        # Only under proportional hazards may a unit's rows be fitted one by one when its stress changes.
        regression = Suggestion(
            options | {"link": "ph"}, f"the hazard depends on the present {listed}, and not on the past"
        )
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


def history_column(table: SampledTable, ages: np.ndarray, failed: np.ndarray) -> SampledColumn | None:
    """Find a column of ids by which the rows are histories: a unit's ages rise, and only its last row is a failure.

    Returns None if there is none.
    """
    for column in table.columns:
        ids_repeat = _FEWEST_HISTORIES <= column.n_distinct < len(column.cells)
        if not ids_repeat or column.has_blanks or words.names_causes(column.name):
            continue
        _, units = np.unique(column.cells, return_inverse=True)
        order = np.lexsort((ages, units))
        continues = np.diff(units[order]) == 0
        ages_rise = (np.diff(ages[order])[continues] > 0).all()
        only_last_rows_fail = not failed[order][:-1][continues].any()
        if not ages_rise or not only_last_rows_fail:
            continue
        # With few failures or few repeats, a column of lots or of measurements may pass these tests by chance.
        failures_after_a_row = np.count_nonzero(failed[order][1:][continues])
        is_listed_in_order = (np.diff(order)[continues] > 0).all()
        is_borne_out = failures_after_a_row >= _FEWEST_HISTORIES and is_listed_in_order and continues.mean() > 0.5
        if is_borne_out or appearances.names_single_units(column.name):
            return column
    return None
