"""Choose the drives of a model and a window, and account for every one."""

import datetime
import os
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from relsub_jax._data.backblaze.rules import FIRST_HOUR, Rule, model_key
from relsub_jax._data.columns import Categorical, sorted_categorical
from relsub_jax._data.files.request import as_list
from relsub_jax._data.lifetimes import Lifetimes
from relsub_jax._data.table import Table
from relsub_jax._runtime.errors import DataError, DataWarning, warn

if TYPE_CHECKING:
    from relsub_jax._data.backblaze.histories import DriveHistories

_UNKNOWN = "unknown"


class Cohort(NamedTuple):
    """One row a drive, in order of serial number."""

    serial: Any
    """An Arrow array of text."""
    model: Categorical
    first_day: np.ndarray
    last_day: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    failed: np.ndarray
    summary: str
    notes: list[str]
    """A line for each rule that applied, and for what is amiss with the files."""

    def report(self) -> str:
        return "\n".join([self.summary, *(f"  {note}" for note in self.notes)])


def _with_progress(days: Sequence[datetime.date]) -> Iterable[datetime.date]:
    in_notebook = "ipykernel" in sys.modules
    if not (in_notebook or (sys.stderr is not None and sys.stderr.isatty())):
        return days
    from tqdm import tqdm

    return tqdm(days, desc="Reading Drive Stats", unit="day", file=sys.stderr, leave=False)


def _counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def _name_models(fleet: "DriveHistories") -> Categorical:
    """Each drive's model, under the fullest of its spellings."""
    spellings = list(fleet.spellings)
    tidied = sorted((" ".join(spelling.split()) for spelling in spellings), key=lambda name: (len(name), name))
    fullest = {model_key(name): name for name in tidied}
    names = [fullest[model_key(spelling)] for spelling in spellings]
    respelled = np.array([*(name != spelling for name, spelling in zip(names, spellings, strict=True)), False])
    fleet.touched[Rule.RESPELLED] |= respelled[fleet.model]
    return sorted_categorical(np.where(fleet.model < 0, len(names), fleet.model), [*names, _UNKNOWN])


def _of_models(models: Categorical, wanted: Sequence[str] | None) -> np.ndarray:
    from relsub_jax._data.files.header import listing

    if wanted is None:
        return np.ones(len(models.codes), bool)
    present = {model_key(models.levels[code]): code for code in np.unique(models.codes)}
    for name in wanted:
        if model_key(name) not in present:
            names = listing((models.levels[code] for code in present.values()), 200)
            raise DataError(f"No drive in the window is of the model {name!r}. Choose from {names}.")
    return np.isin(models.codes, [present[model_key(name)] for name in wanted])


def _day_notes(first: datetime.date, last: datetime.date, filled: set[datetime.date], n_empty: int) -> list[str]:
    window = (first + datetime.timedelta(n) for n in range((last - first).days + 1))
    if not (absent := [day for day in window if day not in filled]):
        return []
    return [
        f"{_counted(len(absent), 'day')} of the window without rows, the first being {absent[0]}: "
        f"{n_empty:,} with an empty file, {len(absent) - n_empty:,} with no file"
    ]


def build_cohort(source: Any, model: str | Sequence[str] | None, start: object, end: object) -> Cohort:
    import pyarrow.compute as pc

    from relsub_jax._data.backblaze.days import as_day, find_days, read_day
    from relsub_jax._data.backblaze.histories import DriveHistories
    from relsub_jax._data.files import arrow

    wanted = None if model is None else as_list(model)
    if wanted is not None and not (wanted and all(isinstance(name, str) for name in wanted)):
        raise DataError(f"`model` is {model!r:.40}. Give a name such as 'ST4000DM000', or a list of names.")
    first, last = as_day(start, "start"), as_day(end, "end")
    days = find_days(source, first, last)
    # Every model is followed, since a row with a blank or mistaken model may hold a wanted drive's failure.
    fleet, filled = DriveHistories(), set()
    for day in _with_progress(list(days)):
        if (rows := read_day(day, days[day])) is not None:
            fleet.add(day, rows)
            filled.add(day)
    if not len(fleet.serial):
        raise DataError(f"The files from {min(days)} to {max(days)} have no row with a serial number. Check them.")

    models, failed, exit_hours = _name_models(fleet), fleet.failed, fleet.exit()
    chosen, ageless, newborn = _of_models(models, wanted), np.isnan(exit_hours), failed & (exit_hours == 0)
    exit_hours[newborn] = FIRST_HOUR
    touched = fleet.touched | {Rule.UNEXPOSED: exit_hours == fleet.entry, Rule.NEWBORN: newborn, Rule.AGELESS: ageless}
    order = arrow.to_numpy(pc.sort_indices(fleet.serial))
    kept = order[(chosen & ~ageless)[order]]

    def tally(drives: np.ndarray) -> str:
        return f"{_counted(int(drives.sum()), 'drive')} ({int(failed[drives].sum()):,} failed)"

    if not len(kept):
        raise DataError(f"There are no usable hours in column 'smart_9_raw' for {tally(chosen)}. Check the files.")
    summary = (
        f"{_counted(len(filled), 'day')} from {min(filled)} to {max(filled)}: found {tally(chosen)}, "
        f"kept {tally(chosen & ~ageless)}."
    )
    notes = [f"{tally(drives)}: {rule.value}" for rule in Rule if (drives := touched[rule] & chosen).any()]
    notes += _day_notes(first or min(days), last or max(days), filled, len(days) - len(filled))
    if fleet.n_unnamed_rows:
        notes.append(f"{_counted(fleet.n_unnamed_rows, 'row')} without a serial number: left out")
    levels, codes = np.unique(models.codes[kept], return_inverse=True)
    return Cohort(
        fleet.serial.take(arrow.from_numpy(kept)),
        sorted_categorical(codes, [models.levels[level] for level in levels]),
        fleet.first_day[kept],
        fleet.last_day[kept],
        fleet.entry[kept],
        exit_hours[kept],
        failed[kept],
        summary,
        notes,
    )


def read_backblaze(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    model: str | Sequence[str] | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
) -> Lifetimes:
    """Turn Backblaze's daily Drive Stats files into one row a drive, in power-on hours.

    A drive enters at its age on its first day in the window, and leaves at its age on the day of its first failure or
    on its last day. The files are streamed a day at a time, so memory follows the number of drives.

    Parameters
    ----------
    source : path, pattern or list of them
        The published zip archives, folders of daily files, or daily files, each named after its day.
    model : str or list of str, optional
        The models to keep, in any letter case and spacing, with or without the maker. The default is all.
    start, end : str or date, optional
        The first and the last day of the window, both included, as in ``"2016-12-31"``. The default is every file.

    Returns
    -------
    Lifetimes
        In order of serial number, with the covariate ``model``.

    Warns
    -----
    DataWarning
        If the files have quirks, such as missing or decreasing hours. It says how many drives each rule touched.

    Examples
    --------
    >>> read_backblaze("data_Q*_2016.zip", model="ST4000DM000", end="2016-06-30")  # doctest: +SKIP
    """
    cohort = build_cohort(source, model, start, end)
    if cohort.notes:
        warn(cohort.report(), DataWarning)
    return Lifetimes._from_table(Table(cohort.exit, cohort.failed, cohort.entry, None, None, {"model": cohort.model}))
