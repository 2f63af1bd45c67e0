"""Select the drives of some models in a window of dates, and write a report that accounts for every one.

`open_cohort` is the whole job behind both `read_backblaze` and ``relsub backblaze``. It feeds each day that `days`
reads to `histories`, and then turns the histories into one row a drive, or one for each span that `smart` finds.
"""

import contextlib
import datetime
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relsub_jax._data.backblaze.days import as_day, find_days, read_day
from relsub_jax._data.backblaze.histories import DriveHistories, Rule, model_key
from relsub_jax._data.backblaze.smart import DriveSpans, SmartChanges, SmartChoice, smart_columns
from relsub_jax._data.columns import Categorical, sorted_categorical
from relsub_jax._data.files import arrow
from relsub_jax._data.files.header import listing
from relsub_jax._data.files.parts import File
from relsub_jax._data.files.request import as_list
from relsub_jax._runtime.errors import DataError

_FIRST_HOUR = 0.5
"""The age given to a drive that fails with its counter at 0, and so within its first hour."""
_UNKNOWN_MODEL = "unknown"
_MOST_MODELS_LISTED = 200
"""The message for a model that is absent lists up to this many, which is meant to be all of them."""

FilesByDay = Mapping[datetime.date, Sequence[File]]


class Cohort(NamedTuple):
    """The selected drives, and the report about them."""

    serial: pa.Array
    """The serial number of every drive that was seen, selected or not, by the drive's number."""
    model: Categorical
    """The model of every drive, likewise."""
    lives: DriveSpans
    """One span for each selected drive, in order of serial number.

    It runs from the first usable reading of the hours to the first failure, or else to the last day seen.
    """
    changes: SmartChanges | None
    """The changes in the chosen SMART values, or None if none were chosen."""
    summary: str
    """The first line of the report, which says how many drives were found and kept."""
    notes: list[str]
    """A line for each rule that applied, and for what is amiss with the files."""

    @property
    def smart_columns(self) -> list[str]:
        return [] if self.changes is None else self.changes.columns

    def batches(self) -> Iterable[DriveSpans]:
        """Give the rows of the table, a batch at a time. Call it once, while the cohort is open."""
        return [self.lives] if self.changes is None else self.changes.spans(self.lives)

    def models_of(self, drives: np.ndarray) -> Categorical:
        """Select the models of some drives, keeping only the levels that occur among them."""
        present, codes = np.unique(self.model.codes[drives], return_inverse=True)
        return sorted_categorical(codes, [self.model.levels[code] for code in present])

    def report(self, more_notes: Sequence[str] = ()) -> str:
        """Join the summary and the indented notes into one text."""
        indented_notes = [f"  {note}" for note in [*self.notes, *more_notes]]
        return "\n".join([self.summary, *indented_notes])


@contextlib.contextmanager
def open_cohort(
    source: Any, model: str | Sequence[str] | None, start: object, end: object, smart: SmartChoice
) -> Iterator[Cohort]:
    """Read the daily files, and keep any temporary ones until the end of the block.

    The arguments are those of `read_backblaze`.
    """
    columns = smart_columns(smart)
    with contextlib.ExitStack() as cleanup:
        changes = None
        if columns:
            folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="relsub-"))
            changes = SmartChanges(columns, Path(folder))
        yield _build_cohort(source, _model_names(model), as_day(start, "start"), as_day(end, "end"), changes)


def _build_cohort(
    source: Any,
    wanted_models: Sequence[str] | None,
    start_day: datetime.date | None,
    end_day: datetime.date | None,
    changes: SmartChanges | None,
) -> Cohort:
    """Follow the drives through the window, select some, and write the report."""
    files = find_days(source, start_day, end_day)
    # Every model is followed, since a row with a blank or mistaken model may hold a wanted drive's failure.
    histories, days_with_rows = _follow_drives(files, changes)

    failed = histories.failed
    models, respelled = _name_models(histories)
    selected = _is_of_models(models, wanted_models)
    exit_hours, touched = _exit_hours(histories)
    touched[Rule.RESPELLED] = touched[Rule.RESPELLED] | respelled
    is_kept = selected & ~touched[Rule.AGELESS]
    if not is_kept.any():
        raise DataError(
            f"There are no usable hours in column 'smart_9_raw' for {_count_drives(selected, failed)}. Check the files."
        )
    if changes is not None:
        touched |= _smart_rules(changes, is_kept)

    summary = (
        f"{counted(len(days_with_rows), 'day')} from {min(days_with_rows)} to {max(days_with_rows)}: "
        f"found {_count_drives(selected, failed)}, kept {_count_drives(is_kept, failed)}."
    )
    notes = _rule_notes(touched, selected, failed)
    notes += _gap_notes(start_day or min(files), end_day or max(files), files, days_with_rows)
    if histories.n_unnamed_rows:
        notes.append(f"{counted(histories.n_unnamed_rows, 'row')} without a serial number: left out")

    by_serial = arrow.to_numpy(pc.sort_indices(histories.serial))
    kept = by_serial[is_kept[by_serial]]
    lives = DriveSpans(
        drive=np.arange(len(failed)),
        first_day=histories.first_day,
        last_day=histories.last_day,
        entry=histories.entry,
        exit=exit_hours,
        failed=failed,
        smart=np.zeros((len(failed), 0)),
    )
    return Cohort(histories.serial, models, lives.take(kept), changes, summary, notes)


def _model_names(model: str | Sequence[str] | None) -> list[str] | None:
    """Check the user's `model`, and return it as a list of names. None, for all models, stays None."""
    if model is None:
        return None
    names = as_list(model)
    if not names or not all(isinstance(name, str) for name in names):
        raise DataError(f"`model` is {model!r:.40}. Give a name such as 'ST4000DM000', or a list of names.")
    return names


def _follow_drives(files: FilesByDay, changes: SmartChanges | None) -> tuple[DriveHistories, set[datetime.date]]:
    """Read the days in order. Returns the histories of all the drives, and the days that had any rows."""
    histories = DriveHistories(changes)
    days_with_rows = set()
    for day in _with_progress(list(files)):
        rows = read_day(day, files[day], [] if changes is None else changes.columns)
        if rows is not None:
            histories.add(day, rows)
            days_with_rows.add(day)
    if not len(histories.serial):
        raise DataError(f"The files from {min(files)} to {max(files)} have no row with a serial number. Check them.")
    return histories, days_with_rows


def _with_progress(days: Sequence[datetime.date]) -> Iterable[datetime.date]:
    """Show a progress bar over the days, but only in a terminal or a notebook."""
    in_notebook = "ipykernel" in sys.modules
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (in_notebook or in_terminal):
        return days
    from tqdm import tqdm

    return tqdm(days, desc="Reading Drive Stats", unit="day", file=sys.stderr, leave=False)


def _name_models(histories: DriveHistories) -> tuple[Categorical, np.ndarray]:
    """Name each drive's model by its longest spelling. Also returns a mask of the drives whose name that changed."""
    spellings = list(histories.spellings)
    tidied = [" ".join(spelling.split()) for spelling in spellings]
    # A longer spelling comes later, and so overwrites the shorter ones of its model.
    shortest_first = sorted(tidied, key=lambda name: (len(name), name))
    longest = {model_key(name): name for name in shortest_first}
    names = [longest[model_key(spelling)] for spelling in spellings]
    is_changed = [name != spelling for name, spelling in zip(names, spellings, strict=True)]

    # The drives that never had a model share one more code, after those of the spellings.
    codes = np.where(histories.model < 0, len(names), histories.model)
    models = sorted_categorical(codes, [*names, _UNKNOWN_MODEL])
    respelled = np.array([*is_changed, False])[codes]
    return models, respelled


def _is_of_models(models: Categorical, wanted: Sequence[str] | None) -> np.ndarray:
    """Make a mask of the drives of the wanted models, and refuse a model that no drive has."""
    if wanted is None:
        return np.ones(len(models.codes), bool)
    code_of_key = {model_key(models.levels[code]): code for code in np.unique(models.codes)}
    for name in wanted:
        if model_key(name) not in code_of_key:
            present = [models.levels[code] for code in code_of_key.values()]
            choices = listing(present, _MOST_MODELS_LISTED)
            raise DataError(f"No drive in the window is of the model {name!r}. Choose from {choices}.")
    return np.isin(models.codes, [code_of_key[model_key(name)] for name in wanted])


def _smart_rules(changes: SmartChanges, is_kept: np.ndarray) -> dict[Rule, np.ndarray]:
    """Give the drives touched by the rules for SMART values, and refuse a column that no kept drive reports."""
    is_reported = ~np.isnan(changes.latest[is_kept]).all(axis=0)
    absent = [name for name, reported in zip(changes.columns, is_reported, strict=True) if not reported]
    if absent:
        raise DataError(
            f"None of these drives has a value of {listing(absent)} in the window. Makers report different "
            "attributes, and the early files have few. Choose others, or later days."
        )
    return {Rule.SMART_SKIPPED: changes.skipped, Rule.SMART_BLANK: changes.began_blank}


def _exit_hours(histories: DriveHistories) -> tuple[np.ndarray, dict[Rule, np.ndarray]]:
    """Apply the rules that need a whole history. Returns the exit ages, and the drives touched by every rule."""
    exit_hours = histories.exit()
    # No lifetime distribution allows a failure at age 0.
    newborn = histories.failed & (exit_hours == 0)
    exit_hours[newborn] = _FIRST_HOUR
    touched = histories.touched | {
        Rule.UNEXPOSED: exit_hours == histories.entry,
        Rule.NEWBORN: newborn,
        Rule.AGELESS: np.isnan(exit_hours),
    }
    return exit_hours, touched


def _rule_notes(touched: Mapping[Rule, np.ndarray], selected: np.ndarray, failed: np.ndarray) -> list[str]:
    """Write a line of the report for each rule that applied to any selected drive."""
    notes = []
    for rule in Rule:
        drives = touched[rule] & selected
        if drives.any():
            notes.append(f"{_count_drives(drives, failed)}: {rule.value}")
    return notes


def _gap_notes(
    first: datetime.date, last: datetime.date, files: FilesByDay, days_with_rows: set[datetime.date]
) -> list[str]:
    """Write a line of the report about the days from `first` to `last` that have no rows, if there are any."""
    n_days = (last - first).days + 1
    window = (first + datetime.timedelta(days=offset) for offset in range(n_days))
    gaps = [day for day in window if day not in days_with_rows]
    if not gaps:
        return []
    n_empty = len(files) - len(days_with_rows)
    return [
        f"{counted(len(gaps), 'day')} of the window without rows, the first being {gaps[0]}: "
        f"{n_empty:,} with an empty file, {len(gaps) - n_empty:,} with no file"
    ]


def _count_drives(drives: np.ndarray, failed: np.ndarray) -> str:
    """Count the drives in a mask for the report, as in "60 drives (1 failed)"."""
    n_drives = int(drives.sum())
    n_failed = int(failed[drives].sum())
    return f"{counted(n_drives, 'drive')} ({n_failed:,} failed)"


def counted(n: int, noun: str) -> str:
    """Write a number with its noun, as in "1 day" and "1,461 days"."""
    return f"1 {noun}" if n == 1 else f"{n:,} {noun}s"
