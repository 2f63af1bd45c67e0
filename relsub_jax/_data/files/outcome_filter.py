"""See whether a `where` column parts the failures from the running units, as a column of failure modes does."""

import numpy as np

from relsub_jax._data.files import arrow
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.modes import advice
from relsub_jax._runtime.errors import DataWarning, warn

_MOST_MODES = 50
_MOST_WORDS_FOR_RUNNING = 3


class OutcomeFilterCheck:
    """The values that one column has among the failures and among the running units, for as long as none has both."""

    def __init__(self, name: str) -> None:
        self.name, self._failed, self._running = name, set[str](), set[str]()
        self._n_rows, self._n_kept, self._n_failures_kept = 0, 0, 0

    @property
    def _may_be_modes(self) -> bool:
        few = len(self._failed) <= _MOST_MODES and len(self._running) <= _MOST_WORDS_FOR_RUNNING
        return few and not self._failed & self._running

    def observe(self, block: Block, failed: np.ndarray, running: np.ndarray, keep: np.ndarray) -> None:
        if self._may_be_modes:
            codes, labels = arrow.distinct(block.columns[self.name])
            for found, rows in ((self._failed, failed), (self._running, running)):
                found.update(labels[code] for code in np.unique(codes[rows]))
            self._n_rows, self._n_kept = self._n_rows + len(keep), self._n_kept + int(keep.sum())
            self._n_failures_kept += int((keep & failed).sum())

    def warn(self) -> None:
        # Where no value comes twice, the column names units.
        repeats = self._n_rows > len(self._failed | self._running)
        if self._may_be_modes and self._running and repeats and self._n_failures_kept and self._n_kept < self._n_rows:
            warn(f"`where` leaves out some units by their outcome. {advice(self.name)}", DataWarning)
