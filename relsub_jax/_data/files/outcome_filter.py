"""Warn when `where` selects units by their outcome.

A column of failure modes has some values only for failures, and others only for running units. Filtering on it drops
units that should count as censored, which biases the fit. The check here watches a `where` column while the rows are
read, and warns at the end if it behaved in that way.
"""

import numpy as np

from relsub_jax._data.files import arrow
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.modes import advice
from relsub_jax._runtime.errors import DataWarning, warn

# A column with more distinct values than these is not one of failure modes. The limits also bound the memory used.
_MAX_FAILURE_MODES = 50
_MAX_WORDS_FOR_RUNNING = 3


class OutcomeFilterCheck:
    """This collects the values that the column `name` has among the failures and among the running units."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._failed_values: set[str] = set()
        self._running_values: set[str] = set()
        self._n_rows = 0
        self._n_kept = 0
        self._n_failures_kept = 0

    @property
    def _may_be_modes(self) -> bool:
        """Whether the column has few values so far, and none that both a failure and a running unit have."""
        return (
            len(self._failed_values) <= _MAX_FAILURE_MODES
            and len(self._running_values) <= _MAX_WORDS_FOR_RUNNING
            and self._failed_values.isdisjoint(self._running_values)
        )

    def observe(self, block: Block, failed: np.ndarray, running: np.ndarray, keep: np.ndarray) -> None:
        """Take in one block. The masks mark its failures, its running units, and the rows that the filter keeps."""
        if not self._may_be_modes:
            return
        codes, labels = arrow.distinct(block.columns[self.name])
        self._failed_values.update(labels[code] for code in np.unique(codes[failed]))
        self._running_values.update(labels[code] for code in np.unique(codes[running]))
        self._n_rows += len(keep)
        self._n_kept += int(keep.sum())
        self._n_failures_kept += int((keep & failed).sum())

    def warn(self) -> None:
        """Warn if the column turned out to hold failure modes, and the filter kept failures but left out some rows."""
        # Where no value comes twice, the column names units.
        values_repeat = self._n_rows > len(self._failed_values | self._running_values)
        holds_modes = self._may_be_modes and bool(self._running_values) and values_repeat
        selects_failures = self._n_failures_kept > 0 and self._n_kept < self._n_rows
        if holds_modes and selects_failures:
            warn(f"`where` leaves out some units by their outcome. {advice(self.name)}", DataWarning)
