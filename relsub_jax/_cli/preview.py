"""What the command line does when no columns are named: it shows the top of the file, and suggests how to read it.

The suggestions are guesses from the columns' names and first cells. They are only printed, for the user to check, and
never acted on. The one file that is read without named columns is a plain list of numbers.
"""

import os
import re
import shlex
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import click

from relsub_jax._data import words
from relsub_jax._data.files import arrow, dates, nevada
from relsub_jax._data.files.finding import find_files
from relsub_jax._data.files.header import MISSING, WantedColumns, is_value
from relsub_jax._data.files.margins import is_total
from relsub_jax._data.files.reader import blocks_of
from relsub_jax._results.summary import aligned
from relsub_jax._runtime.errors import DataError, DataWarning, warn

_ROWS_READ = 5000
_ROWS_SHOWN = 5
_COLUMNS_SHOWN = 12
_FURTHER_COLUMNS_NAMED = 50
_CELL_WIDTH = 24
_DATES_CHECKED = 20
"""A column counts as dates if this many of its first filled cells are dates."""
_MAX_FLAG_WORDS = 11
"""A column with more distinct words than this is taken for free text, and not for a flag."""

_FILE_OPTIONS = ("sheet", "delimiter", "encoding")
"""These options say how to open the file, so a suggested command repeats them."""
_NAME_PATTERNS = {
    "lower": r"\b(lower|left|from|start|last inspect\w*)\b",
    "upper": r"\b(upper|right|to|end)\b",
    "entry": r"\b(entry|enter\w*|trunc\w*|start|first)\b",
    "count": r"\b(count|n|qty|quantity|freq\w*|number|units|shipped|sold)\b",
    "time": r"\b(exit|time|age|life\w*|t|ttf|hours?|hrs|days?|weeks?|months?|years?|cycles?|km|mile\w*|duration)\b",
}
"""For each role that a column can have, the words in a name that suggest it."""

_Cells: TypeAlias = Mapping[str, list[str]]
"""The first cells of each column, as text, by the column's name."""


class _Suggestion(NamedTuple):
    """One way to read the file."""

    options: list[str]
    """The words to add to the command."""
    condition: str = ""
    """When this way is right, worded to follow "If". It is empty if there is no other way to choose from."""


class _NoColumnsNamed(click.ClickException):
    """Ends the command with the exit code of a usage error, but without Click's usage text."""

    exit_code = 2


def single_column(options: Mapping[str, Any]) -> str:
    """Return the name of the column of a plain list of numbers. For any other file, show it and end the command."""
    label, columns = _first_rows(options)
    name = next(iter(columns))
    is_list_of_numbers = len(columns) == 1 and _is_numbers(columns[name])
    if not is_list_of_numbers or words.role_by_name(name) == "censored":
        raise _NoColumnsNamed(
            f"No columns are named. {label} begins:\n\n{_top_of_file(columns)}\n\n{_advice(options, columns)}"
        )
    if not options["all_failed"] and not options["running"]:
        which = "all" if len(options["source"]) == 1 else f"those of all {len(options['source']):,} files"
        warn(
            f"{label} is one column of numbers, so {which} are taken as failures. No unit counts as running. If a file "
            "or sheet lists the running units, name it with --running.",
            DataWarning,
        )
    return name


def _first_rows(options: Mapping[str, Any]) -> tuple[str, _Cells]:
    """Read the top of the first file. Returns the file's name for messages, and its cells."""
    file = find_files(list(options["source"]))[0]
    settings = {name: options[name] for name in _FILE_OPTIONS}
    every_column = WantedColumns([], others=True, ragged=True)
    columns: dict[str, list[str]] = {}
    for block in blocks_of(file, every_column, _ROWS_READ, [], **settings):
        if block.closing != "total":
            for name, column in block.columns.items():
                codes, labels = arrow.distinct(column[:_ROWS_READ])
                columns.setdefault(name, []).extend(labels[code] for code in codes)
        first_column = next(iter(columns.values()), [])
        if len(first_column) >= _ROWS_READ:
            break

    # A sheet's table need not begin in its first column. Empty columns that have only a number for a name are dropped.
    columns = {name: cells for name, cells in columns.items() if any(cells) or not name.isdigit()}
    if not columns:
        raise DataError(f"{file.label} has no rows. Check the source.")
    return file.label, columns


def _top_of_file(columns: _Cells) -> str:
    """Lay out the header row and the first rows as a table, and name the columns that do not fit in it."""
    names = list(columns)
    shown = names[:_COLUMNS_SHOWN]
    n_rows = min(len(columns[shown[0]]), _ROWS_SHOWN)
    rows = [[name[:_CELL_WIDTH] for name in shown]]
    for row in range(n_rows):
        rows.append([columns[name][row][:_CELL_WIDTH] for name in shown])
    table = aligned(rows, left=range(len(shown)))

    further = names[_COLUMNS_SHOWN:][:_FURTHER_COLUMNS_NAMED]
    if not further:
        return table
    listed = ", ".join(repr(name) for name in further)
    return f"{table}\nand the columns {listed}"


def _advice(options: Mapping[str, Any], columns: _Cells) -> str:
    """Write each suggestion as a whole command, quoted so that it can be pasted into the user's shell."""
    command = ["relsub", str(click.get_current_context().info_name), *options["source"]]
    for name in _FILE_OPTIONS:
        if options[name]:
            command += [f"--{name}", options[name]]

    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    paragraphs = []
    for suggestion in _suggestions(columns):
        heading = f"If {suggestion.condition}" if suggestion.condition else "The likeliest command (check each column)"
        paragraphs.append(f"{heading}:\n  {join(command + suggestion.options)}")
    return "\n".join(paragraphs)


def _suggestions(columns: _Cells) -> list[_Suggestion]:
    """Suggest the special layouts that the file resembles, or else how to read it as a row for each unit."""
    numeric = [name for name, cells in columns.items() if _is_numbers(cells)]
    layouts = list(_layout_suggestions(columns, numeric))
    if layouts:
        return layouts

    flag, readings = _likeliest_flag(columns)
    ages = _age_options(columns, [name for name in numeric if name != flag])
    if readings:
        return [_Suggestion(ages + reading.options, reading.condition) for reading in readings]
    # A blank upper end or end date marks a running unit, so such a file needs no flag.
    blanks_mark_running = "--lower" in ages or "--as-of" in ages
    return [_Suggestion(ages if blanks_mark_running else [*ages, "--failed", "COLUMN"])]


def _layout_suggestions(columns: _Cells, numeric: Sequence[str]) -> Iterator[_Suggestion]:
    """Suggest each `--layout` that the columns resemble."""
    # A warranty chart has the period of sale, the number sold, and then a column of returns for each later period.
    first, *later = (name for name in columns if not is_total(name))
    is_warranty_chart = len(later) > 2 and nevada.period_numbers(columns[first], later[1:]) and not later[0].isdigit()
    if is_warranty_chart:
        yield _Suggestion(["--layout", "nevada", "--count", later[0]], "it is a warranty chart")

    # The other layouts have one column of numbers for the failures, and another for the censored units.
    by_role = {words.role_by_name(name): name for name in numeric}
    if "failed" not in by_role or "censored" not in by_role:
        return
    both = ["--failed", by_role["failed"], "--censored", by_role["censored"]]
    time = None
    if None in by_role:
        others = [name for name in numeric if name not in by_role.values()]
        time = _column_for("time", [by_role[None], *others])
    if time is None:
        yield _Suggestion(["--layout", "columns", *both], "these are two lists of ages")
    else:
        yield _Suggestion(["--layout", "counts", "--time", time, *both], "units failed at exactly these ages")
        yield _Suggestion(["--layout", "readouts", "--time", time, *both], "failures were found at inspections")


def _likeliest_flag(columns: _Cells) -> tuple[str, list[_Suggestion]]:
    """Choose the column that says which units failed. Returns its name and the ways to read it, which may be none."""
    candidates = {}
    for name, cells in columns.items():
        readings = _flag_readings(name, cells) if cells else []
        if readings:
            candidates[name] = readings
    if not candidates:
        return "", []

    def doubts(name: str) -> tuple[bool, bool]:
        """Rank a column first by whether its name suggests a flag, and then by whether its words are standard."""
        has_other_words = "--flag-words" in candidates[name][0].options
        return not words.names_a_flag(name), has_other_words

    flag = min(candidates, key=doubts)
    return flag, candidates[flag]


def _flag_readings(name: str, cells: Sequence[str]) -> list[_Suggestion]:
    """List the ways to read a column as a flag. Unless its words or its name say which way it points, there are two."""
    # The first cell may be a unit of measure, or a second line of the header row.
    skips_first = len(cells) > 1 and not is_value(cells[0])
    distinct = {words.flag_word(cell) for cell in (cells[1:] if skips_first else cells)}
    found = sorted(distinct)

    # An F by itself could mean either "failed" or "false".
    if distinct <= {*words.FAILED, *words.RUNNING} and distinct != {"f"}:
        return [_Suggestion(["--failed", name])]

    if distinct <= {*words.YES, *words.NO, "t", "f"}:
        role = words.role_by_name(name)
        if role:
            return [_Suggestion([f"--{role}", name])]
        yes = next((word for word in found if word in (*words.YES, "t")), "1")
        return [
            _Suggestion(["--failed", name], f"{yes} in {name!r} is a failure"),
            _Suggestion(["--censored", name], f"{yes} in {name!r} is a running unit"),
        ]

    # Beside a word such as "suspended", the others are probably failure modes. A lone S or C could mean anything.
    running = [word for word in found if word in words.RUNNING and len(word) > 1]
    if running:
        if len(found) > _MAX_FLAG_WORDS:
            return []
        failed = ",".join(word for word in found if word not in running)
        flag_words = f"{failed}/{','.join(running)}"
        return [_Suggestion(["--failed", name, "--flag-words", flag_words], f"{failed} are failures")]

    # R's survival package codes the two states as 1 and 2.
    if len(found) == 2 and (words.names_a_flag(name) or found == ["1", "2"]):
        one, other = found
        return [
            _Suggestion(["--failed", name, "--flag-words", f"{one}/{other}"], f"{one} in {name!r} is a failure"),
            _Suggestion(["--failed", name, "--flag-words", f"{other}/{one}"], f"{other} in {name!r} is a failure"),
        ]
    return []


def _age_options(columns: _Cells, numeric: Sequence[str]) -> list[str]:
    """Suggest the options that name the ages, and the count if there is one."""
    entry = _column_for("entry", numeric)
    options = _interval_options(columns, numeric, entry) or _exit_options(columns, numeric, entry)
    count = _column_for("count", [name for name in numeric if name not in options])
    return options if count is None else [*options, "--count", count]


def _interval_options(columns: _Cells, numeric: Sequence[str], entry: str | None) -> list[str]:
    """Suggest the two ends of inspection intervals, or nothing if the file does not seem to have them."""
    lower = _column_for("lower", numeric)
    upper = _column_for("upper", [name for name in numeric if name != lower])
    if lower is None or upper is None:
        return []
    # Columns such as "start" and "end" are an entry and an exit, unless blanks in them mark open intervals.
    is_entry_and_exit = lower == entry and not _has_blanks(columns[lower]) and not _has_blanks(columns[upper])
    return [] if is_entry_and_exit else ["--lower", lower, "--upper", upper]


def _exit_options(columns: _Cells, numeric: Sequence[str], entry: str | None) -> list[str]:
    """Suggest one age for each row: a column that is named like one, or else two dates, or else a guess."""
    candidates = [name for name in numeric if name != entry]
    entry_options = [] if entry is None else ["--entry", entry]
    time = _column_for("time", candidates)
    if time is not None:
        return ["--time", time, *entry_options]
    upper = _column_for("upper", candidates)
    if upper is not None:
        return ["--upper", upper, *entry_options]

    dated = [name for name, cells in columns.items() if _is_dates(cells)]
    if len(dated) > 1:
        start, end = dated[:2]
        # A unit with no end date is still running, and its age depends on the day on which the data were taken.
        as_of = ["--as-of", "YYYY-MM-DD"] if _has_blanks(columns[end]) else []
        return ["--start-date", start, "--end-date", end, *as_of]

    # Ages tend to have more distinct values than any other column.
    not_counts = [name for name in candidates if not _name_suggests("count", name)]
    most_varied = max(not_counts, key=lambda name: len(set(columns[name])), default="COLUMN")
    return ["--time", most_varied, *entry_options]


def _column_for(role: str, names: Sequence[str]) -> str | None:
    """Find the first column whose name suggests a role. Returns None if there is none."""
    return next((name for name in names if _name_suggests(role, name)), None)


def _name_suggests(role: str, name: str) -> bool:
    return re.search(_NAME_PATTERNS[role], words.fold(name)) is not None


def _filled(cells: Sequence[str]) -> list[str]:
    """Leave out the cells that are blank, a dash, or a word for a missing value."""
    return [cell for cell in cells if not re.fullmatch(MISSING + "|-", cell, re.IGNORECASE)]


def _has_blanks(cells: Sequence[str]) -> bool:
    return len(_filled(cells)) < len(cells)


def _is_dates(cells: Sequence[str]) -> bool:
    """Tell whether a column holds dates, with either the day or the month first."""
    sample = _filled(cells)[:_DATES_CHECKED]
    return bool(sample) and all(dates.moment(cell, "day first") or dates.moment(cell, "month first") for cell in sample)


def _is_numbers(cells: Sequence[str]) -> bool:
    """Tell whether a column holds numbers. Its first cell may be a unit of measure instead."""
    filled = _filled(cells)
    has_a_value = any(is_value(cell) for cell in filled)
    return has_a_value and all(is_value(cell) for cell in filled[1:]) and not _is_dates(cells)
