"""Word the line that tells a user what was read: which column had which role, and the unit of age.

A column in the wrong role gives a fit that looks as sound as any other, so every summary repeats this line.

This module is imported with the package, so it must not import pyarrow.
"""

import os

from relsub_jax._data.files.request import Request

BACKBLAZE_READING = "Read Backblaze's daily files as one row for each drive. Ages are in power-on hours."
BACKBLAZE_HISTORIES_READING = "Read Backblaze's daily files as a history for each drive. Ages are in power-on hours."

_ROLE_NAMES = {
    "time": "age",
    "lower": "last age seen running",
    "upper": "first age seen failed",
    "start_date": "start date",
    "end_date": "end date",
    "failed": "failure flag",
    "censored": "running flag",
    "entry": "entry age",
    "count": "count",
    "weight": "sampling weight",
    "truncated_at": "right truncation",
    "id": "the unit's id",
}
"""What each role means in a table with a row for each unit."""
_ROLE_NAMES_IN_LAYOUT = {
    "columns": {"failed": "ages at failure", "censored": "ages of running units"},
    "counts": {"failed": "number failed", "censored": "number removed", "count": "number on test"},
    "readouts": {
        "time": "age at readout",
        "failed": "number found failed",
        "censored": "number removed",
        "count": "number on test",
    },
    "nevada": {"time": "period of shipment", "count": "number shipped"},
}
"""The roles to which a layout gives another meaning."""
_VALUES_SHOWN = 3


def describe_reading(request: Request, censored_was_on_test: bool = False) -> str:
    """Say in one line how a request reads its table.

    `censored_was_on_test` says that the reader found the units on test in the column given as `censored`.
    """
    role_names = _ROLE_NAMES | _ROLE_NAMES_IN_LAYOUT.get(request.layout or "", {})
    if censored_was_on_test:
        role_names["censored"] = role_names["count"]
    clauses = [f"{_column(name)} as {role_names.get(role, role)}" for role, name in request.roles.items()]
    if request.entry_date is not None:
        clauses.append(f"observed from {request.entry_date}")
    if request.as_of is not None:
        clauses.append(f"as of {request.as_of}")
    if request.flag_words is not None:
        failure_words, _, _ = request.flag_words.partition("/")
        clauses.append(f"with {failure_words} for a failure")
    if request.closing_date is not None:
        clauses.append(f"as a list of failures closed on {request.closing_date}")
    if request.is_warranty_chart and request.count is None:
        clauses.append("the first row as number shipped")
    if request.returns is not None:
        clauses.append("with each return at some time within its period")
    if request.running is not None:
        is_named = isinstance(request.running, str | os.PathLike)
        clauses.append(f"with the running units from {request.running if is_named else 'a second source'}")
    elif request.all_failed:
        clauses.append("with every unit failed")
    for name, values in (request.where or {}).items():
        clauses.append(f"where {_column(name)} is {_alternatives(values)}")
    return f"Read {', '.join(clauses)}.{_unit_of_age(request)}"


def _column(name: str) -> str:
    """Quote a column's name, or say that a number stands for a column."""
    return f"column {name}" if name.isdigit() else repr(name)


def _alternatives(values: list[object]) -> str:
    """List the values that `where` accepts in one column, or count them if there are many."""
    if len(values) > _VALUES_SHOWN:
        return f"one of {len(values):,} values"
    return " or ".join(repr(str(value)) for value in values)


def _unit_of_age(request: Request) -> str:
    """Give the sentence on the unit of age. It is empty for plain numbers, whose unit only the user knows."""
    if request.is_warranty_chart:
        return " Ages are in the chart's periods."
    if request.start_date is not None or request.unit is not None:
        return f" Ages are in {request.unit or 'days'}."
    return ""
