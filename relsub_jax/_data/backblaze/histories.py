"""Follow every drive from day to day, in one fixed-size record each."""

import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relsub_jax._data.backblaze.days import DayRows
from relsub_jax._data.backblaze.rules import HOURS_A_DAY, OLDEST_HOURS, Rule, model_key
from relsub_jax._data.files import arrow

_EPOCH = datetime.date(1970, 1, 1)


class DriveHistories:
    """What is known of each drive so far. Days must be added in order.

    A drive's age is its `entry` plus the `elapsed` hours, which are summed step by step so that a bad reading spoils
    only the steps next to it.
    """

    def __init__(self) -> None:
        self.serial = arrow.from_strings([])
        self.spellings: dict[str, int] = {}
        self.n_unnamed_rows = 0
        self._keys: dict[str, int] = {}
        self._key_of_spelling: list[int] = []
        self.model = np.zeros(0, np.int32)
        """The number of the drive's first spelling, or -1."""
        self.failed = np.zeros(0, bool)
        self.entry = np.zeros(0)
        """NaN until there is a usable reading."""
        self.elapsed = np.zeros(0)
        self.first_day = np.zeros(0, np.int32)
        """The day of the first usable reading. Days count from 1970."""
        self.last_day = np.zeros(0, np.int32)
        self.touched = {rule: np.zeros(0, bool) for rule in Rule}
        self._reading = np.zeros(0)
        self._reading_day = np.zeros(0, np.int32)
        self._changed_day = np.zeros(0, np.int32)
        self._confirmed = np.zeros(0, bool)

    def add(self, date: datetime.date, rows: DayRows) -> None:
        day = (date - _EPOCH).days
        named = arrow.to_numpy(pc.binary_length(rows.serial)) > 0
        self.n_unnamed_rows += int(np.count_nonzero(~named))
        drive = self._identify(rows.serial.filter(arrow.from_numpy(named)))
        alive = ~self.failed[drive]
        self.touched[Rule.REAPPEARED][drive[~alive]] = True
        drive, used = drive[alive], np.flatnonzero(named)[alive]

        self.touched[Rule.MISDATED][drive[rows.misdated[used]]] = True
        self.touched[Rule.REPEATED] |= np.bincount(drive, minlength=len(self.serial)) > 1
        self._note_models(drive, self._spell(rows.model)[used])
        self._note_hours(day, drive, rows.hours[used])
        self.last_day[drive] = day
        self.failed[drive[rows.failed[used]]] = True

    def exit(self) -> np.ndarray:
        """Each drive's age on its last day, which may have no reading of its own."""
        return self.entry + self.elapsed + HOURS_A_DAY * (self.last_day - self._reading_day)

    def _identify(self, serials: pa.Array) -> np.ndarray:
        """Each row's drive, with a blank record made for every new one."""
        known = len(self.serial)
        # Codes follow first appearance, so the known drives keep theirs.
        encoded = pa.concat_arrays([self.serial, serials]).dictionary_encode()
        self.serial = encoded.dictionary
        if n_new := len(self.serial) - known:

            def grown(column: np.ndarray, blank: float = 0) -> np.ndarray:
                return np.concatenate([column, np.full(n_new, blank, column.dtype)])

            self.model, self.entry = grown(self.model, -1), grown(self.entry, np.nan)
            self.failed, self._confirmed = grown(self.failed), grown(self._confirmed)
            self.elapsed, self._reading = grown(self.elapsed), grown(self._reading)
            self.first_day, self.last_day = grown(self.first_day), grown(self.last_day)
            self._reading_day, self._changed_day = grown(self._reading_day), grown(self._changed_day)
            self.touched = {rule: grown(drives) for rule, drives in self.touched.items()}
        return arrow.to_numpy(encoded.indices)[known:]

    def _spell(self, models: pa.Array) -> np.ndarray:
        codes, labels = arrow.distinct(models)
        for label in labels:
            if label and label not in self.spellings:
                self.spellings[label] = len(self.spellings)
                self._key_of_spelling.append(self._keys.setdefault(model_key(label), len(self._keys)))
        return np.array([self.spellings.get(label, -1) for label in labels])[codes]

    def _note_models(self, drive: np.ndarray, spelling: np.ndarray) -> None:
        unset = np.flatnonzero((self.model[drive] < 0) & (spelling >= 0))
        drives, first = np.unique(drive[unset], return_index=True)
        self.model[drives] = spelling[unset[first]]
        key, held = np.array([*self._key_of_spelling, -1]), self.model[drive]
        other = (spelling < 0) | (key[spelling] != key[held])
        self.touched[Rule.REMODELLED][drive[other]] = True
        self.touched[Rule.RESPELLED][drive[~other & (spelling != held)]] = True

    def _note_hours(self, day: int, drive: np.ndarray, hours: np.ndarray) -> None:
        missing, usable = np.isnan(hours), (hours >= 0) & (hours <= OLDEST_HOURS)
        self.touched[Rule.MISSING][drive[missing]] = True
        self.touched[Rule.IMPOSSIBLE][drive[~missing & ~usable]] = True
        highest = np.full(len(self.serial), -1.0)
        np.maximum.at(highest, drive[usable], hours[usable])
        drive = np.flatnonzero(highest >= 0)
        hours, new = highest[drive], np.isnan(self.entry[drive])
        self._step(day, drive[~new], hours[~new])
        self.entry[drive[new]] = hours[new]
        self.first_day[drive[new]] = self._changed_day[drive[new]] = day
        self._reading[drive], self._reading_day[drive] = hours, day

    def _step(self, day: int, drive: np.ndarray, hours: np.ndarray) -> None:
        step = hours - self._reading[drive]
        # A stale reading catches up later, and the hour of the daily snapshot varies: hence the spare day.
        decreasing, jumping = step < 0, step > HOURS_A_DAY * (day - self._changed_day[drive] + 1)
        self.touched[Rule.DECREASING][drive[decreasing]] = True
        self.touched[Rule.JUMPING][drive[jumping]] = True
        sound = ~(decreasing | jumping)
        self.elapsed[drive] += np.where(sound, step, HOURS_A_DAY * (day - self._reading_day[drive]))
        self._changed_day[drive[step != 0]] = day
        # The first reading may be the bad one, so the age is set by the first two that agree.
        agreed = sound & (step > 0) & ~self._confirmed[drive]
        entry = hours - self.elapsed[drive]
        self.entry[drive[agreed & (entry >= 0)]] = entry[agreed & (entry >= 0)]
        self._confirmed[drive[agreed]] = True
