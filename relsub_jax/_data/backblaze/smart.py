"""Follow chosen SMART values from day to day, and cut each drive's life into spans in which they do not change.

A value holds from the day on which it is read until it changes. So a span's values were known when the span began, and
what a drive reports on the day of its failure is never used to explain that failure.

A value such as the temperature changes on most days, so there may be nearly as many spans as drive-days. The changes
therefore go to a temporary file, and come back a batch of drives at a time. Memory follows the number of drives.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from relsub_jax._data.files.request import as_list
from relsub_jax._runtime.errors import DataError

SmartChoice = int | str | Sequence[int | str] | None
"""SMART attributes as a user names them: by number, or by the name of a column."""

_CHANGES_AT_ONCE = 250_000
"""About this many changes are in memory at a time."""
_COLUMN_NAME = re.compile(r"(?:smart_)?([0-9]{1,3})(?:_(raw|normalized))?")


def smart_columns(choice: SmartChoice) -> list[str]:
    """Check the user's `smart`, and give the names of its columns. A bare number means the attribute's raw value."""
    if choice is None:
        return []
    columns = []
    for given in as_list(choice):
        match = _COLUMN_NAME.fullmatch(str(given).strip().lower())
        if match is None:
            raise DataError(
                f"`smart` has {given!r:.40}. Give an attribute's number, such as 5, or a column, such as "
                "'smart_5_normalized'."
            )
        number, kind = match.groups(default="raw")
        columns.append(f"smart_{int(number)}_{kind}")
    if not columns:
        raise DataError("`smart` is empty. Name some SMART attributes, such as [5, 197], or leave it out.")
    return list(dict.fromkeys(columns))


class DriveSpans(NamedTuple):
    """Stretches of the lives of some drives, in order of drive and then of age. Days count from 1970."""

    drive: np.ndarray
    """The number of each span's drive."""
    first_day: np.ndarray
    last_day: np.ndarray
    entry: np.ndarray
    """The power-on hours at which the span begins."""
    exit: np.ndarray
    """The power-on hours at which it ends."""
    failed: np.ndarray
    """Whether it ends in the drive's failure."""
    smart: np.ndarray
    """The chosen values during the span, with a column for each. A value is NaN until the drive first reports it."""

    @staticmethod
    def joined(batches: Sequence["DriveSpans"]) -> "DriveSpans":
        """Join some batches, end to end."""
        return DriveSpans(*(np.concatenate(pieces) for pieces in zip(*batches, strict=True)))

    def take(self, rows: np.ndarray) -> "DriveSpans":
        """Select the spans at an index array or a mask."""
        return DriveSpans(*(column[rows] for column in self))


class SmartChanges:
    """The log of every change in the drives' chosen values. Days must be added in order."""

    def __init__(self, columns: Sequence[str], folder: Path) -> None:
        """`folder` is for temporary files. The caller removes it."""
        self.columns = list(columns)
        self._folder = folder
        self._log = folder / "changes"
        one_for_each_column = np.dtype((float, (len(columns),)))
        fields = [("drive", np.int32), ("day", np.int32), ("elapsed", float), ("values", one_for_each_column)]
        self._record = np.dtype(fields)
        """One change. `elapsed` is the hours since the drive's entry, whose own age may yet be corrected."""

        self.latest = np.zeros((0, len(columns)))
        """Each drive's latest values."""
        self._n_changes = np.zeros(0, np.int64)
        """The number of each drive's records in the log. Its first day counts as a change."""
        self.skipped = np.zeros(0, bool)
        """Whether the drive ever lacked a value that it had reported before."""
        self.began_blank = np.zeros(0, bool)
        """Whether the drive lacked a value on its first day."""

    def add(self, day: int, drive: np.ndarray, readings: np.ndarray, elapsed: np.ndarray) -> None:
        """Take in a day's readings. `drive` and `readings` are by row, and `elapsed` has the hours of every drive."""
        self._grow(len(elapsed))
        drives, drive_of_row = np.unique(drive, return_inverse=True)
        # As with the hours, a drive with several rows gets its highest reading. No SMART value is negative.
        today = np.full((len(drives), len(self.columns)), np.nan)
        np.fmax.at(today, drive_of_row, np.where(readings >= 0, readings, np.nan))

        before = self.latest[drives]
        is_missing = np.isnan(today)
        is_new = self._n_changes[drives] == 0
        self.skipped[drives] |= (is_missing & ~np.isnan(before)).any(axis=1)
        self.began_blank[drives] |= is_new & is_missing.any(axis=1)
        self.latest[drives] = np.where(is_missing, before, today)

        has_changed = (~is_missing & (today != before)).any(axis=1)
        self._write(day, drives[is_new | has_changed], elapsed)

    def spans(self, lives: DriveSpans) -> Iterator[DriveSpans]:
        """Cut some drives' whole lives into spans, and give those in the same order, a batch of drives at a time.

        `lives` has one span for each drive that is wanted, from its entry to its exit.
        """
        # A drive's place is its position in `lives`, or -1 if it is not there.
        place_of_drive = np.full(len(self.latest), -1)
        place_of_drive[lives.drive] = np.arange(len(lives.drive))
        batch_of_place = np.cumsum(self._n_changes[lives.drive]) // _CHANGES_AT_ONCE
        self._split_log_into_batches(place_of_drive, batch_of_place)
        for batch in np.unique(batch_of_place):
            changes = np.fromfile(self._file_of(batch), self._record)
            # The log is in order of day, which a stable sort keeps within each drive.
            changes = changes[np.argsort(place_of_drive[changes["drive"]], kind="stable")]
            spans = _between_changes(changes, lives.take(place_of_drive[changes["drive"]]))
            yield _without_empty_spans(spans)

    def _grow(self, n_drives: int) -> None:
        """Make a blank record for each drive that is new."""
        n_new = n_drives - len(self.latest)
        if not n_new:
            return
        self.latest = np.pad(self.latest, [(0, n_new), (0, 0)], constant_values=np.nan)
        self._n_changes = np.pad(self._n_changes, (0, n_new))
        self.skipped = np.pad(self.skipped, (0, n_new))
        self.began_blank = np.pad(self.began_blank, (0, n_new))

    def _write(self, day: int, drives: np.ndarray, elapsed: np.ndarray) -> None:
        """Add the latest values of some drives to the log."""
        changes = np.zeros(len(drives), self._record)
        changes["drive"] = drives
        changes["day"] = day
        changes["elapsed"] = elapsed[drives]
        changes["values"] = self.latest[drives]
        _append(self._log, changes)
        self._n_changes[drives] += 1

    def _split_log_into_batches(self, place_of_drive: np.ndarray, batch_of_place: np.ndarray) -> None:
        """Copy each change from the log to the file of its drive's batch. A drive without a place is not wanted."""
        with self._log.open("rb") as log:
            while len(changes := np.fromfile(log, self._record, _CHANGES_AT_ONCE)):
                changes = changes[place_of_drive[changes["drive"]] >= 0]
                batches = batch_of_place[place_of_drive[changes["drive"]]]
                for batch in np.unique(batches):
                    _append(self._file_of(batch), changes[batches == batch])

    def _file_of(self, batch: int) -> Path:
        return self._folder / f"batch_{batch}"


def _append(path: Path, changes: np.ndarray) -> None:
    try:
        with path.open("ab") as file:
            file.write(changes.tobytes())
    except OSError as error:
        raise DataError(
            f"Cannot keep the SMART values in {path.parent}: {error.strerror}. Set TMPDIR to a folder with more room, "
            "or choose fewer attributes or days."
        ) from error


def _between_changes(changes: np.ndarray, life: DriveSpans) -> DriveSpans:
    """Make a span from each change to the next, or to the drive's exit. `life` repeats a drive for each change."""
    is_last = _is_last_of_drive(life.drive)
    entry = _never_falling(np.minimum(life.entry + changes["elapsed"], life.exit), is_last)
    first_day = np.maximum(changes["day"], life.first_day)
    return DriveSpans(
        drive=life.drive,
        first_day=first_day,
        last_day=np.where(is_last, life.last_day, np.roll(first_day, -1)),
        entry=entry,
        exit=np.where(is_last, life.exit, np.roll(entry, -1)),
        failed=life.failed,
        smart=changes["values"],
    )


def _is_last_of_drive(drive: np.ndarray) -> np.ndarray:
    return np.append(drive[1:] != drive[:-1], True)


def _never_falling(ages: np.ndarray, is_last: np.ndarray) -> np.ndarray:
    """Lower any age that is above the next one of its drive.

    On a day without a reading of the hours, the age is reckoned by the calendar. A later reading may show it too high.
    """
    while True:
        next_ages = np.where(is_last, ages, np.roll(ages, -1))
        if (ages <= next_ages).all():
            return ages
        ages = np.minimum(ages, next_ages)


def _without_empty_spans(spans: DriveSpans) -> DriveSpans:
    """Drop the spans in which no hours pass, and leave each failure on its drive's last remaining span.

    Two kinds of empty span stay. A running drive's last one has its latest values, which a forecast needs. And a failed
    drive whose hours never advance keeps its first, to hold the failure.
    """
    is_last = _is_last_of_drive(spans.drive)
    is_first = np.roll(is_last, 1)
    has_hours = spans.exit > spans.entry
    drive_of_span = np.cumsum(is_first) - 1
    never_advances = np.bincount(drive_of_span, has_hours)[drive_of_span] == 0
    is_kept = has_hours | np.where(spans.failed, is_first & never_advances, is_last)

    kept = spans.take(is_kept)
    ends_life = _is_last_of_drive(kept.drive)
    last_day = kept.last_day.copy()
    last_day[ends_life] = spans.last_day[is_last]
    return kept._replace(last_day=last_day, failed=kept.failed & ends_life)
