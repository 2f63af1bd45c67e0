"""Bring together each unit's rows, wherever they are in a scan's files, without holding them all in memory.

The rows are dealt out to buckets in a temporary file, by a hash of their ids. A bucket then has all the rows of its
units, and is small enough to be put in order in memory.
"""

from collections.abc import Iterable

import numpy as np

from relsub_jax._data.columns import Categorical, without_unused_levels
from relsub_jax._data.files.row_storage import Spool, with_used_levels
from relsub_jax._data.ids import as_text, buckets_of
from relsub_jax._data.periods_of_units import Periods, all_periods

_N_BUCKETS = 256
"""With this many buckets, a billion rows come to four million in each."""
_ROWS_HELD = 2**20
"""About this many rows are in memory at a time: while they are dealt out, and in each share."""


class Regrouped:
    """The rows of some files, in *shares*: runs of buckets that are read back together, and so hold whole units."""

    def __init__(self, pieces: Iterable[Periods]) -> None:
        self._spool = Spool[Periods]()
        self._keys_by_bucket: list[list[int]] = [[] for _ in range(_N_BUCKETS)]
        """For each bucket, the keys under which the spool has its pieces."""
        self._rows_by_bucket = np.zeros(_N_BUCKETS, np.int64)
        self._n_stored = 0
        self._has_text_ids = False

        held: list[Periods] = []
        n_held = 0
        for piece in pieces:
            if n_held >= _ROWS_HELD:
                self._deal_out(all_periods(held))
                held = []
                n_held = 0
            held.append(piece)
            n_held += len(piece.spans.end)
        if self._n_stored:
            self._deal_out(all_periods(held))
        elif held:
            # So few rows need not be divided, and stay in the order in which `read` has them.
            self._store(0, all_periods(held))
        self._shares = self._keys_by_share()

    @property
    def n_shares(self) -> int:
        return len(self._shares)

    def share(self, number: int) -> Periods:
        """Read one share back."""
        pieces = [piece for key in self._shares[number] for piece in self._spool.batches(key)]
        periods = all_periods(pieces)
        if not self._has_text_ids:
            return periods
        # Every share must have the same kind of ids, even one in which they all happen to be numbers.
        return periods._replace(spans=periods.spans._replace(id=as_text(periods.spans.id)))

    def _deal_out(self, periods: Periods) -> None:
        """Add rows to their buckets."""
        buckets = buckets_of(periods.spans.id, _N_BUCKETS)
        for bucket, piece in periods.split(buckets):
            self._store(bucket, piece)

    def _store(self, bucket: int, periods: Periods) -> None:
        """Write rows to the temporary file, without the labels that only other rows have."""
        table, spans = periods
        if isinstance(spans.id, Categorical):
            self._has_text_ids = True
            spans = spans._replace(id=without_unused_levels(spans.id))
        self._spool.fill(self._n_stored, [Periods(with_used_levels(table), spans)])
        self._keys_by_bucket[bucket].append(self._n_stored)
        self._rows_by_bucket[bucket] += len(spans.end)
        self._n_stored += 1

    def _keys_by_share(self) -> list[list[int]]:
        """Join neighbouring buckets into shares of about `_ROWS_HELD` rows."""
        rows_before = np.cumsum(self._rows_by_bucket) - self._rows_by_bucket
        shares: dict[int, list[int]] = {}
        for share, keys in zip((rows_before // _ROWS_HELD).tolist(), self._keys_by_bucket, strict=True):
            shares.setdefault(share, []).extend(keys)
        return [keys for keys in shares.values() if keys]
