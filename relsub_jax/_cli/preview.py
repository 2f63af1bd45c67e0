"""For a command with no columns named: show the file, and suggest how to read it."""

import os
import re
import shlex
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import click

from relsub_jax._data import words
from relsub_jax._data.files import arrow, dates, nevada
from relsub_jax._data.files.finding import find_files
from relsub_jax._data.files.header import MISSING, WantedColumns, is_value
from relsub_jax._data.files.margins import is_total
from relsub_jax._data.files.reader import blocks_of
from relsub_jax._results.summary import aligned
from relsub_jax._runtime.errors import DataError, DataWarning, warn

_ROWS_READ, _ROWS_SHOWN, _COLUMNS_SHOWN = 5000, 5, 12
_NAMES = {
    "lower": r"\b(lower|left|from|start|last inspect\w*)\b",
    "upper": r"\b(upper|right|to|end)\b",
    "entry": r"\b(entry|enter\w*|trunc\w*|start|first)\b",
    "count": r"\b(count|n|qty|quantity|freq\w*|number|units|shipped|sold)\b",
    "time": r"\b(exit|time|age|life\w*|t|ttf|hours?|hrs|days?|weeks?|months?|years?|cycles?|km|mile\w*|duration)\b",
}
Columns = Mapping[str, list[str]]
Suggestion = tuple[str, list[str]]
"""When it applies, and the options."""


def single_column(options: Mapping[str, Any]) -> str:
    """The column of a plain list of numbers. Any other file is shown, and the command ends."""
    label, columns = _first_rows(options)
    (name, cells), *others = columns.items()
    if not others and _is_numbers(cells) and words.role_by_name(name) != "censored":
        if not options["all_failed"]:
            warn(
                f"{label} is one column of numbers, so all are taken as failures. No unit counts as running.",
                DataWarning,
            )
        return name
    shown = [[name, *cells[:_ROWS_SHOWN]] for name, cells in list(columns.items())[:_COLUMNS_SHOWN]]
    table = aligned([[cell[:24] for cell in row] for row in zip(*shown, strict=True)], left=range(len(shown)))
    more = f"\nand the columns {', '.join(map(repr, list(columns)[len(shown) :][:50]))}" * (len(columns) > len(shown))
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    given = [
        part for name in ("sheet", "delimiter", "encoding") if options[name] for part in (f"--{name}", options[name])
    ]
    command = ["relsub", str(click.get_current_context().info_name), *options["source"], *given]
    advice = "\n".join(f"{when}:\n  {join([*command, *flags])}" for when, flags in _suggestions(columns))
    error = click.ClickException(f"No columns are named. {label} begins:\n\n{table}{more}\n\n{advice}")
    error.exit_code = 2  # type: ignore[misc]
    raise error


def _first_rows(options: Mapping[str, Any]) -> tuple[str, Columns]:
    file, columns = find_files(list(options["source"]))[0], dict[str, list[str]]()
    settings = {name: options[name] for name in ("sheet", "delimiter", "encoding")}
    for block in blocks_of(file, WantedColumns([], others=True, ragged=True), _ROWS_READ, [], **settings):
        for name, column in block.columns.items() if block.closing != "total" else ():
            codes, labels = arrow.distinct(column[:_ROWS_READ])
            columns.setdefault(name, []).extend(labels[code] for code in codes)
        if len(next(iter(columns.values()), ())) >= _ROWS_READ:
            break
    # A sheet's table need not begin in its first column.
    if not (columns := {name: cells for name, cells in columns.items() if any(cells) or not name.isdigit()}):
        raise DataError(f"{file.label} has no rows. Check the source.")
    return file.label, columns


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if not re.fullmatch(MISSING + "|-", cell, re.IGNORECASE)]


def _is_dates(cells: Sequence[str]) -> bool:
    some = _filled(cells)[:20]
    return bool(some) and all(dates.moment(cell, "day first") or dates.moment(cell, "month first") for cell in some)


def _is_numbers(cells: Sequence[str]) -> bool:
    """The first cell may be a unit of measure."""
    filled = _filled(cells)
    return any(map(is_value, filled)) and all(map(is_value, filled[1:])) and not _is_dates(cells)


def _flag_options(name: str, cells: Sequence[str]) -> list[Suggestion]:
    """Unless the words or the column's name say which way a flag points, both ways are offered."""
    found = sorted(
        {words.flag_word(cell) for cell in cells[1:] or cells}
        | ({words.flag_word(cells[0])} if is_value(cells[0]) else set())
    )
    if {*found} <= {*words.FAILED, *words.RUNNING} and found != ["f"]:
        return [("", ["--failed", name])]
    if {*found} <= {*words.YES, *words.NO, "t", "f"}:
        if role := words.role_by_name(name):
            return [("", [f"--{role}", name])]
        yes = next((word for word in found if word in (*words.YES, "t")), "1")
        return [
            (f"{yes} in {name!r} is a {what}", [f"--{role}", name])
            for role, what in (("failed", "failure"), ("censored", "running unit"))
        ]
    if running := [word for word in found if word in words.RUNNING[2:]]:
        failed = ",".join(word for word in found if word not in running)
        return [(f"{failed} are failures", ["--failed", name, "--flag-words", f"{failed}/{','.join(running)}"])] * (
            len(found) < 12
        )
    if len(found) == 2 and (words.names_a_flag(name) or found == ["1", "2"]):
        return [
            (f"{a} in {name!r} is a failure", ["--failed", name, "--flag-words", f"{a}/{b}"])
            for a, b in (found, found[::-1])
        ]
    return []


def _named(names: Sequence[str], role: str, taken: Sequence[str] = ()) -> list[str]:
    """The options for the first column whose name suggests a role."""
    found = [name for name in names if name not in taken and re.search(_NAMES[role], words.fold(name))]
    return [f"--{role}", found[0]] if found else []


def _ages(numbers: Sequence[str], days: Sequence[str], columns: Columns) -> list[str]:
    ages = _named(numbers, "lower")
    ages += _named(numbers, "upper", ages)
    entry = _named(numbers, "entry")
    if len(ages) < 4 or (ages[1] in entry and all(len(_filled(columns[n])) == len(columns[n]) for n in ages[1::2])):
        ages = _named(numbers, "time", entry) or _named(numbers, "upper", entry)
        if not ages and len(days) > 1:
            blanks = len(_filled(columns[days[1]])) < len(columns[days[1]])
            ages = ["--start-date", days[0], "--end-date", days[1], *(["--as-of", "YYYY-MM-DD"] * blanks)]
        else:
            others = [name for name in numbers if name not in entry and not _named([name], "count")]
            ages = [
                *(ages or ["--time", max(others, key=lambda name: len({*columns[name]}), default="COLUMN")]),
                *entry,
            ]
    return ages + _named(numbers, "count", ages)


def _layouts(columns: Columns, numbers: Sequence[str]) -> Iterator[Suggestion]:
    first, *later = (name for name in columns if not is_total(name))
    if len(later) > 2 and nevada.period_numbers(columns[first], later[1:]) and not later[0].isdigit():
        yield "it is a warranty chart", ["--layout", "nevada", "--count", later[0]]
    by_role = {words.role_by_name(name): name for name in numbers}
    if "failed" in by_role and "censored" in by_role:
        both, others = (
            ["--failed", by_role["failed"], "--censored", by_role["censored"]],
            [*{*numbers} - {*by_role.values()}],
        )
        if time := _named([by_role[None], *others] if None in by_role else [], "time"):
            yield "units failed at exactly these ages", ["--layout", "counts", *time, *both]
            yield "failures were found at inspections", ["--layout", "readouts", *time, *both]
        else:
            yield "these are two lists of ages", ["--layout", "columns", *both]


def _suggestions(columns: Columns) -> list[Suggestion]:
    numbers = [name for name, cells in columns.items() if _is_numbers(cells)]
    if not (found := list(_layouts(columns, numbers))):
        flags = {name: ways for name, cells in columns.items() if cells and (ways := _flag_options(name, cells))}
        flag = min(
            flags, key=lambda name: (not words.names_a_flag(name), "--flag-words" in flags[name][0][1]), default=""
        )
        days = [name for name, cells in columns.items() if _is_dates(cells)]
        ages = _ages([name for name in numbers if name != flag], days, columns)
        blanks_tell = "--lower" in ages or "--as-of" in ages
        found = [
            (when, ages + way) for when, way in flags.get(flag, [("", [] if blanks_tell else ["--failed", "COLUMN"])])
        ]
    return [(f"If {when}" if when else "The likeliest command (check each column)", options) for when, options in found]
