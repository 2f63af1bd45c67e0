"""Recognise the tables that have no row for each unit: warranty charts, counts at each age, and two lists of ages."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from relsub_jax._cli.preview.sampled_table import FILE_OPTIONS, SampledColumn, SampledTable
from relsub_jax._cli.preview.suggestion import ANY_COLUMN, NOTHING, Suggestion, combinations
from relsub_jax._data import appearances, words
from relsub_jax._data.files.margins import is_total
from relsub_jax._data.files.periods import period_numbers
from relsub_jax._data.files.readouts import weigh_as_units_on_test
from relsub_jax._data.read import read
from relsub_jax._runtime.errors import DataError

_FAILURES_IN_NAME = re.compile(r"\b(crack\w*|defect\w*|return\w*|reject\w*|worn|leak\w*|bad)\b")
_REMOVALS_IN_NAME = re.compile(r"\b(remov\w*|withdr\w*|good|ok|lost|unfailed)\b")
_MOST_COLUMNS_BEFORE_RETURNS = 3
_RETURNS = [
    Suggestion({}, "a return counts as a failure at a whole number of periods"),
    Suggestion({"returns": "within"}, "a return failed at some time within its period"),
]
_COUNTS_BY_AGE = {"counts": "units failed at exactly these ages", "readouts": "failures were found at inspections"}


def chart_choices(table: SampledTable, options: Mapping[str, Any]) -> list[Suggestion]:
    """List the ways to read a warranty chart, or none for any other table.

    Charts come in several shapes, which only their reader can tell. They are short, so it is simply tried.
    """
    columns = [column for column in table.columns if not is_total(column.name)]
    if not table.is_whole or len(columns) < 3:
        return []
    for position, column in enumerate(columns[:_MOST_COLUMNS_BEFORE_RETURNS]):
        returns = columns[position + 1 :]
        if len(returns) < 2 or not _could_be_shipped(column, returns):
            continue
        names = [later.name for later in returns]
        has_one_calendar = position > 0 and not column.name.isdigit() and period_numbers(columns[0].cells, names)
        if has_one_calendar or _reads_as_a_chart(options, column.name):
            return combinations([Suggestion({"layout": "nevada", "count": column.name})], _RETURNS)

    # With a column for each shipment, the numbers shipped are the first row, and later shipments begin with blanks.
    if columns[-1].has_blanks and _reads_as_a_chart(options, None):
        return combinations([Suggestion({"layout": "nevada"})], _RETURNS)
    return []


def _could_be_shipped(column: SampledColumn, returns: list[SampledColumn]) -> bool:
    """Tell whether a column has whole numbers that are at least the sums of the columns after it."""
    if not column.is_numbers or not appearances.are_whole(column.values):
        return False
    if any(later.filled and not (later.is_numbers and appearances.are_whole(later.values)) for later in returns):
        return False
    n_returned = np.nansum([later.values for later in returns], axis=0)
    is_period = column.is_calendar and not appearances.may_name_counts(column.name)
    return not is_period and bool((column.values >= n_returned).all())


def _reads_as_a_chart(options: Mapping[str, Any], count: str | None) -> bool:
    """Tell whether the reader accepts the source as a warranty chart."""
    settings = {name: options[name] for name in FILE_OPTIONS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            read(list(options["source"]), layout="nevada", count=count, **settings)
        except DataError:
            return False
    return True


def tally_choices(table: SampledTable, has_flag: bool) -> list[Suggestion]:
    """List the ways to read a table that has one column of numbers for failures, and another for good units."""
    numeric = [column for column in table.numeric if not column.is_calendar]
    failures = [column for column in numeric if _names_failures(column)]
    if not failures:
        return []
    others = [column for column in numeric if column not in failures]
    choices = _counts_by_age(table, failures, others, has_flag)

    running = [column for column in others if words.role_by_name(column.name) == "censored"]
    are_two_lists = running and not has_flag and not failures[0].is_binary and not running[0].is_binary
    has_named_ages = any(appearances.names_ages(column.name) for column in others if column not in running)
    if are_two_lists and not (choices and has_named_ages):
        lists = {"layout": "columns", "failed": failures[0].name, "censored": running[0].name}
        choices.append(Suggestion({**lists}, "these are two lists of ages"))
    return choices


def _names_failures(column: SampledColumn) -> bool:
    """Tell whether a name suggests failures, and not their cause, their rate or a running total of them."""
    phrase = words.as_phrase(column.name)
    if words.names_causes(column.name) or re.search(r"\bcum|\brate\b|%|\bpercent", phrase):
        return False
    is_negated = _REMOVALS_IN_NAME.search(phrase) is not None
    return words.role_by_name(column.name) == "failed" or (bool(_FAILURES_IN_NAME.search(phrase)) and not is_negated)


def _counts_by_age(
    table: SampledTable, failures: list[SampledColumn], others: list[SampledColumn], has_flag: bool
) -> list[Suggestion]:
    """List the ways to read counts of failed and good units at each age, or none if the values are no such counts."""
    failures = [column for column in failures if _could_count(column)]
    ages = [column for column in others if appearances.names_ages(column.name)]
    if not ages:
        ages = [column for column in others if _rises(column) and not appearances.names_ids(column.name)]
    if not failures or not ages or not table.is_whole:
        return []
    failed = failures[0]
    # Of two ends of an interval, the later is the age at the readout.
    time = max(ages, key=lambda column: np.nansum(column.values))
    tests = np.append(0, np.cumsum(np.diff(time.values) < 0))
    partners = [column for column in others if column not in ages and _could_count(column)]
    good_units = _good_units(time, failed, partners, tests)
    if has_flag:
        # A column of 0 and 1 is a flag, unless the good units beside it are plainly counted.
        counted = [table.named(name) for choice in good_units for name in choice.columns]
        is_own_flag = failed.n_distinct <= 2
        if not is_own_flag or not any(column is not None and not column.is_binary for column in counted):
            return []
    if not good_units:
        if not _rises(time):
            return []
        good_units = [
            Suggestion({"censored": ANY_COLUMN}, "a column counts the good units that were removed, at the end too"),
            Suggestion({"all_failed": None}, "no unit outlived the test"),
        ]

    named = {"time": time.name if len(ages) <= 2 else ANY_COLUMN}
    named["failed"] = failed.name if len(failures) == 1 else ANY_COLUMN
    layouts = [Suggestion({"layout": layout, **named}, condition) for layout, condition in _COUNTS_BY_AGE.items()]
    return combinations(layouts, good_units, [_separate_tests(table, tests)])


def _could_count(column: SampledColumn) -> bool:
    return appearances.are_whole(column.values) and not appearances.names_ages(column.name)


def _rises(column: SampledColumn) -> bool:
    """Tell whether a column rises from each row to the next, as the ages of readouts do, and is no row number."""
    rises = len(column.values) > 1 and bool((np.diff(column.values) > 0).all())
    is_good_units = words.role_by_name(column.name) == "censored"
    return rises and not is_good_units and not appearances.are_row_numbers(column.values)


def _good_units(
    time: SampledColumn, failed: SampledColumn, partners: list[SampledColumn], tests: np.ndarray
) -> list[Suggestion]:
    """List the ways to account for the good units: as the number on test at each age, or as the number removed."""
    choices = []
    for column in partners:
        name = column.name
        is_possible, is_proved = weigh_as_units_on_test(time.values, failed.values, column.values, tests)
        is_named_on_test = words.names_units_entering(name) or words.names_units_left(name)
        is_named_removed = words.role_by_name(name) == "censored" or _REMOVALS_IN_NAME.search(words.as_phrase(name))
        if is_proved:
            return [Suggestion({"count": name})]
        if is_possible and (is_named_on_test or is_named_removed or appearances.may_name_counts(name)):
            choices.append(Suggestion({"count": name}, f"{name!r} counts all the units on test at each age"))
        if is_named_removed or words.names_units_left(name):
            choices.append(Suggestion({"censored": name}, f"{name!r} counts the good units that left at each age"))
    return [choices[0]._replace(condition="")] if len(choices) == 1 else choices


def _separate_tests(table: SampledTable, tests: np.ndarray) -> Suggestion:
    """Name the column that tells several tests apart, if the ages begin again just where it changes."""
    begins_a_test = np.diff(tests) > 0
    if not begins_a_test.any():
        return NOTHING
    for column in table.columns:
        cells = np.array(column.cells)
        if np.array_equal(cells[1:] != cells[:-1], begins_a_test):
            return Suggestion({"covariates": column.name})
    return NOTHING
