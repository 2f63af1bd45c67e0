"""Find the column that says which units failed, and the ways to read it.

Which way a flag points is never guessed: unless its words or its name say so, both ways are offered.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from relsub_jax._cli.preview.sampled_table import SampledColumn, SampledTable
from relsub_jax._cli.preview.suggestion import ANY_WORDS, Suggestion
from relsub_jax._data import appearances, words
from relsub_jax._runtime.errors import a_few_of

_MOST_FLAG_WORDS = 11
"""A column with more distinct words than this is taken for free text, and not for a flag."""
_WORDS_OF_A_FLAGS_NAME = frozenset({
    "failed", "failure", "fail", "f", "event", "dead", "death", "died", "broken", "censored", "censor", "censoring",
    "cens", "suspended", "running", "status", "state", "outcome", "is", "has", "flag", "indicator", "right", "s", "or",
    "delta", "observed",
})  # fmt: skip
_UNDIRECTED_WORDS = frozenset({"cens", "censor", "censoring", "censorship"})
"""Under these names, some programs write 1 for a failure and others write 1 for a running unit."""
_GREATEST_CODE = 3
"""Numbers up to this under a name such as "event" may be codes for causes of failure. Greater ones are counts."""
_FEWEST_TIED = 3
"""So many units that share the greatest age were probably still running when a test ended."""


class Evidence(Enum):
    """How strong the signs are that a column is the flag. The members are listed from the strongest."""

    PLAIN = auto()
    """Its name is a flag's and nothing else, as "status" is, or it has words such as "failed" and "suspended"."""
    IN_NAME = auto()
    """Its name has a flag's word among others, as "failed_before" has."""
    UNKNOWN_WORDS = auto()
    """It has a flag's name, but several words of unknown meaning."""
    VALUES_ONLY = auto()
    """It has two values such as 0 and 1, as many a covariate has."""


class Flag(NamedTuple):
    """A column that may say which units failed."""

    column: SampledColumn
    evidence: Evidence
    choices: list[Suggestion]


def likeliest_flags(table: SampledTable) -> list[Flag]:
    """Find the columns with the strongest signs of being the flag. There may be several, or none."""
    candidates = [_as_flag(column) for column in table.columns]
    for evidence in Evidence:
        found = [flag for flag in candidates if flag is not None and flag.evidence is evidence]
        if found:
            return found
    return []


def flag_choices(flags: list[Flag], ages: SampledColumn | None) -> list[Suggestion]:
    """List the ways to read each of the flags. The `ages` may contradict the direction that a name gives."""
    choices = []
    for flag in flags:
        own = flag.choices
        if len(own) == 1 and flag.column.is_binary and ages is not None and _looks_backwards(flag, ages):
            own = _both_directions(flag.column)
        if len(own) == 1 and len(flags) > 1:
            own = [Suggestion({}, f"{flag.column.name!r} says which units failed").joined(own[0])]
        choices += own
    return choices


def failed_rows(column: SampledColumn, choice: Suggestion) -> np.ndarray:
    """Mask the rows that are failures under one way to read a flag."""
    if "flag_words" in choice.options:
        failure_words, _, *found_failed = str(choice.options["flag_words"]).lower().split("/")
        wanted = {*failure_words.split(","), *found_failed}
    elif "censored" in choice.options:
        wanted = {*words.NO, *words.FAILED}
    else:
        wanted = {*words.YES, "t"} if "t" in column.flag_words else {*words.YES, *words.FAILED}
    is_failure = {cell: words.flag_word(cell) in wanted for cell in set(column.cells)}
    return np.array([is_failure[cell] for cell in column.cells], bool)


def _looks_backwards(flag: Flag, ages: SampledColumn) -> bool:
    """Tell whether all the supposed failures share the greatest age, as the survivors of a test do."""
    failed = failed_rows(flag.column, flag.choices[0])
    if failed.sum() < _FEWEST_TIED or failed.all() or not ages.is_numbers:
        return False
    at_the_end = ages.values == np.nanmax(ages.values)
    return bool(np.array_equal(at_the_end, failed))


def _as_flag(column: SampledColumn) -> Flag | None:
    """Weigh one column as the flag. Returns None if it cannot be one."""
    name = column.name
    if not 0 < column.n_distinct <= _MOST_FLAG_WORDS or appearances.names_counts(name):
        return None
    name_words = set(appearances.name_words(name))
    has_plain_name = bool(name_words) and name_words <= _WORDS_OF_A_FLAGS_NAME
    has_flags_name = has_plain_name or words.names_a_flag(name)
    found = set(column.flag_words)
    # One letter could mean anything: F is also "female", and S "small".
    has_state_words = found == {"f", "s"} or any(len(word) > 1 for word in found & {*words.FAILED, *words.RUNNING})
    if len(found) == 1 and not has_flags_name and not has_state_words:
        return None

    choices = _by_standard_words(column) or _by_other_words(column, has_flags_name)
    if not choices:
        may_be_counts = column.is_numbers and words.role_by_name(name) and np.nanmax(column.values) > _GREATEST_CODE
        if not has_plain_name or may_be_counts:
            return None
        condition = f"{name!r} says which units failed (list its words for each, as in worn,bent/good)"
        return Flag(column, Evidence.UNKNOWN_WORDS, [Suggestion({"failed": name, "flag_words": ANY_WORDS}, condition)])
    if has_state_words or has_plain_name:
        # Two unknown words under "state" may be Ohio and Iowa, so a column with known words goes first.
        has_unknown_words = "flag_words" in choices[0].options and not column.is_numbers
        return Flag(column, Evidence.IN_NAME if has_unknown_words else Evidence.PLAIN, choices)
    return Flag(column, Evidence.IN_NAME if has_flags_name else Evidence.VALUES_ONLY, choices)


def _by_standard_words(column: SampledColumn) -> list[Suggestion]:
    """List the ways to read a flag whose words the readers know. The list is empty for any other column."""
    name = column.name
    found = set(column.flag_words)
    if found == {"f"}:
        # An F by itself could mean either "failed" or "false".
        return [Suggestion({"failed": name, "flag_words": "F/S"}, f"F in {name!r} means failed")]
    if found <= {*words.FAILED, *words.RUNNING}:
        return [Suggestion({"failed": name})]
    if not found <= {*words.YES, *words.NO, "t", "f"}:
        return []
    role = words.role_by_name(name)
    if role is None or _UNDIRECTED_WORDS.intersection(appearances.name_words(name)):
        return _both_directions(column)
    return [Suggestion({role: name})]


def _both_directions(column: SampledColumn) -> list[Suggestion]:
    """Offer a column of 1 and 0, or of yes and no, as a flag for failures and as one for running units."""
    name = column.name
    yes = next((word for word in column.flag_words if word in (*words.YES, "t")), "1")
    return [
        Suggestion({"failed": name}, f"{yes} in {name!r} is a failure"),
        Suggestion({"censored": name}, f"{yes} in {name!r} is a running unit"),
    ]


def _by_other_words(column: SampledColumn, has_flags_name: bool) -> list[Suggestion]:
    """List the ways to read a flag that needs `flag_words`. The list is empty if there is no telling."""
    name = column.name
    found = column.flag_words

    def reading(failed: list[str], running: list[str], condition: str) -> Suggestion:
        return Suggestion({"failed": name, "flag_words": f"{','.join(failed)}/{','.join(running)}"}, condition)

    unknown = Suggestion({"failed": name, "flag_words": ANY_WORDS}, f"the words in {name!r} mean something else")
    if any(mark in word for word in found for mark in ",/"):
        # `flag_words` cannot spell such a word.
        return []
    if found == ["-1", "0", "1"]:
        surpyval = f"{name!r} is SurPyval's flag (0 failed, 1 running, -1 found failed at that age)"
        return [Suggestion({"failed": name, "flag_words": "0/1/-1"}, surpyval), unknown]

    running = [word for word in found if word in words.RUNNING and len(word) > 1]
    failed = [word for word in found if word in words.FAILED and len(word) > 1]
    others = [word for word in found if word not in running and word not in failed]
    listed = a_few_of(others)
    if running and failed:
        return [
            reading(failed, running + others, f"units marked {listed} had not failed"),
            reading(failed + others, running, f"units marked {listed} had failed"),
            *([unknown] if len(others) > 1 else []),
        ]
    if running:
        # Beside a word such as "suspended", the others are probably failure modes.
        as_modes = reading(others, running, f"units marked {listed} had failed")
        return [as_modes] if words.names_causes(name) or len(others) == 1 else [as_modes, unknown]
    if failed:
        as_running = reading(failed, others, f"units marked {listed} had not failed")
        return [as_running] if len(others) == 1 else [as_running, unknown]

    # R's survival package codes the two states as 1 and 2. Two ages, or two counts of failures, are no flag.
    are_codes = not column.is_numbers or set(found) <= {"-1", "0", "1", "2"} or words.role_by_name(name) is None
    if len(found) == 2 and ((has_flags_name and are_codes) or found == ["1", "2"]):
        one, other = found
        return [
            reading([one], [other], f"{one} in {name!r} is a failure"),
            reading([other], [one], f"{other} in {name!r} is a failure"),
        ]
    return []
