"""Notice running units that a fit would never see, or would count as failures.

A fit to failures alone makes lives look far too short, and nothing in it shows the mistake. The signs lie around the
data: another sheet or file that was not read, a name such as "suspensions" on units that count as failed, or dates
that show the list to come from the field.
"""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relsub_jax._data import words
from relsub_jax._data.files import dates
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.header import listing
from relsub_jax._data.files.parsed_rows import ParsedRows
from relsub_jax._data.files.parts import File, Part
from relsub_jax._data.files.request import SECONDS, Request, option
from relsub_jax._data.files.running_list import RunningFile, lists_running_units
from relsub_jax._data.table import Table, ends_of
from relsub_jax._runtime.errors import DataError, DataWarning, warn

_FEWEST_FAILURES = 5
"""Among fewer units than this, it is no surprise that all have failed."""
_STAGGERED = 0.1
"""Units whose starts differ by this share of the longest life were not put on one test together."""
_PLAIN_RUNNING_WORD = re.compile(r"susp|cens|surviv|running|in.?service|(un|no|not|non).?fail")
_KIND_OF_UNIT = re.compile(
    r"(\b(un|no|not|non) ?)?(fail|susp|cens|surviv|running)[a-z]*"
    r"|\b(events?|dead|deaths?|died|broken?|f|alive|working|active|in ?service|runs? ?outs?|still|right|units)\b"
)
"""The words in a file's name that say whether it lists failures or running units."""


class _Workbook(NamedTuple):
    """A workbook of the source, with the sheet that was read and those that were not."""

    file: File
    sheet: str
    unread: list[str]


class SurvivorCheck:
    """A check that watches the parts of one request, and warns at the end if the running units seem to be missing.

    The constructor raises a `DataError` if every unit would count as failed, although by their names one file lists
    running units and another lists failures.
    """

    def __init__(self, request: Request, parts: Sequence[Part]) -> None:
        self._request = request
        self._files = [part for part in parts if isinstance(part, File) and not lists_running_units(part)]
        self._running_sheets = {part.sheet for part in parts if isinstance(part, RunningFile)}
        self._workbooks: dict[File, _Workbook] = {}
        self._has_running = False
        self._n_failure_rows = 0
        self._first_start = np.inf
        self._last_start = -np.inf
        self._longest_life = 0.0
        self._misnamed = self._files_named_as_running() if request.assumes_failure else []
        others_are_failures = any(_names_failures(file.label) for file in self._files if file not in self._misnamed)
        if self._misnamed and others_are_failures:
            raise DataError(self._counted_as_failed(self._misnamed[0]))

    def observe_part(self, part: Part, block: Block) -> None:
        """Take in the first block of a part."""
        if isinstance(part, File) and not lists_running_units(part) and block.sheet is not None:
            unread = [name for name in block.other_sheets if name not in self._running_sheets]
            self._workbooks[part] = _Workbook(part, block.sheet, unread)

    def observe_rows(self, rows: ParsedRows, table: Table) -> None:
        """Take in some rows of units, and the table of at least one row that was made from them."""
        if self._has_running:
            return
        # In a history, a row that is no failure need not be a running unit. `warn_of_histories` is told of those.
        self._has_running = self._request.id is None and bool(table.tally().running)
        self._n_failure_rows += int(np.count_nonzero(table.failed))
        if "start_date" in rows.roles:
            starts = rows.roles["start_date"]
            starts = starts[(starts >= dates.EARLIEST) & (starts <= dates.LATEST)]
            self._first_start = min(self._first_start, starts.min())
            self._last_start = max(self._last_start, starts.max())
            longest_life = ends_of(table).max() * SECONDS[self._request.unit or "days"]
            self._longest_life = max(self._longest_life, longest_life)

    def warn_of_histories(self, histories: Table) -> None:
        """Warn as `warn` does, once the rows have been linked. A random share of the units is enough."""
        self._has_running = bool(histories.tally().running)
        self.warn()

    def warn(self) -> None:
        """Give the most specific warning that applies, if any does."""
        if self._request.truncated_at is not None:
            return
        message = self._unread_sheet()
        if message is None and self._misnamed:
            message = self._counted_as_failed(self._misnamed[0])
        if message is None and self._n_failure_rows and not self._has_running:
            message = self._empty_running_list() or self._unread_file() or self._field_failures_alone()
        if message is not None:
            warn(message, DataWarning)

    def _files_named_as_running(self) -> list[File]:
        """List the files whose names say that they hold running units. Words that all the paths share say nothing."""
        if len(self._files) == 1:
            return [file for file in self._files if words.names_running_units(file.name)]
        shared = os.path.commonpath([file.path for file in self._files]) if self._files else ""
        named = [file for file in self._files if words.names_running_units(_path_below(file, shared))]
        return named if len(named) < len(self._files) else []

    def _counted_as_failed(self, file: File) -> str:
        """Write the message about a file of running units that counts as failures."""
        return (
            f"Every unit in {file.label} would count as failed, but by its name it lists running units. If so, give "
            f"the failures as the source, and add {option('running', file.label)}. If not, rename the file."
        )

    def _unread_sheet(self) -> str | None:
        """Name a sheet that may hold the running units. Returns None if there is none."""
        for file, sheet, unread in self._workbooks.values():
            if not self._has_running and unread and words.names_running_units(sheet):
                return (
                    f"Every unit on the sheet {sheet!r} of {file.label} counts as failed. If they are the running "
                    f"units, give {option('running', sheet)}, and name the sheet of failures, as in "
                    f"{option('sheet', unread[0])}."
                )
            named = [name for name in unread if words.names_running_units(name)]
            suspects = named if self._has_running else list(dict.fromkeys([*named, *unread]))
            if suspects:
                from relsub_jax._data.files.workbook import sheets_with_data

                suspects = sheets_with_data(file, suspects)
            if suspects:
                state = "" if self._has_running else ", and no unit counts as running"
                return (
                    f"Only the sheet {sheet!r} of {file.label} was read{state}. If {listing(suspects, 3)} lists units "
                    f"that are still running, a fit without them is wrong: add {option('running', suspects[0])}."
                )
        return None

    def _empty_running_list(self) -> str | None:
        """Point out that `running` gave no running units. Returns None if it was not given."""
        if self._request.running is None:
            return None
        return "No unit counts as running, although running= (--running) is given. Check that list, and any where=."

    def _unread_file(self) -> str | None:
        """Name a file beside the source that differs from it only in saying "suspensions" or the like."""
        if len(self._files) != 1 or self._files[0].member is not None:
            return None
        (file,) = self._files
        try:
            neighbours = sorted(os.listdir(os.path.dirname(file.path)))
        except OSError:
            return None
        for name in neighbours:
            if name != file.name and _are_a_pair(file.name, name):
                path = os.path.join(os.path.dirname(file.label), name)
                return (
                    f"No unit counts as running, and {path} was not read. If it lists the units that are still "
                    f"running, a fit without them is wrong: add {option('running', path)}."
                )
        return None

    def _field_failures_alone(self) -> str | None:
        """Point out that a dated list has only failures. Returns None if it may well be a complete test."""
        request = self._request
        if request.start_date is None or self._n_failure_rows < _FEWEST_FAILURES:
            return None
        is_staggered = self._last_start - self._first_start > _STAGGERED * self._longest_life
        if request.all_failed and not is_staggered:
            return None
        closing_date = "YYYY-MM-DD" if request.as_of is None else str(request.as_of)
        return (
            "Every listed unit has failed. If others are still in service, a fit without them makes lives look far too "
            "short. Add them, in the same table or with running= (--running). If they are not on record, give the day "
            f"on which the list was closed, as {option('truncated_at', closing_date)}, for a right-truncated fit."
        )


def _path_below(file: File, folder: str) -> str:
    """Write the part of a file's path that follows a folder, with its name inside an archive if it has one."""
    return f"{file.path.removeprefix(folder)} {file.member or ''}"


def _names_failures(name: str) -> bool:
    """Tell whether the name of a file says that it lists failures."""
    return words.role_by_name(os.path.basename(name)) == "failed"


def _are_a_pair(source: str, neighbour: str) -> bool:
    """Tell whether the names of two files say that they list the failures and the running units of one population."""
    subject = _subject(source)
    if not words.names_running_units(neighbour) or _subject(neighbour) != subject:
        return False
    has_only_an_extension = len(subject) <= source.count(".")
    if not has_only_an_extension:
        return True
    # Nothing else ties the two together, and a name such as "active.csv" could be that of any list.
    return _PLAIN_RUNNING_WORD.search(words.fold(neighbour)) is not None


def _subject(file_name: str) -> list[str]:
    """List the words of a file's name, its extension included, without those that say which kind of unit it lists."""
    phrase = " ".join(re.findall(r"[^\W_]+", words.as_phrase(file_name)))
    return _KIND_OF_UNIT.sub(" ", phrase).split()
