"""Define `ParsedRows`, the form that rows have after their cells are parsed and before they are checked.

`decoding` makes them, `rearranging` turns those of a special layout into rows of units, and `unit_rows` checks them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relsub_jax._data.columns import Categorical, holds_large_integers
from relsub_jax._data.table import Column, joined, rows_of

UNREADABLE = -np.inf
"""Stands for a cell that could not be read. No role allows it, so its row is invalid, where a blank's need not be."""


class ParsedRows(NamedTuple):
    """Consecutive rows of one part, after their cells have been parsed and before they are checked."""

    roles: dict[str, np.ndarray]
    """A column of numbers for each role, such as "time" or "failed", with NaN for a blank."""
    covariates: dict[str, Column]
    numbers: range | np.ndarray
    """Each row's number in its file."""
    place: str
    """What precedes a row's number in a message, such as "drives.csv line"."""
    censored_was_on_test: bool = False
    """Whether the user's column `censored` turned out to count the units on test, and not those removed."""
    ids: Column | None = None
    """For histories, the unit of each row."""
    filtered_out: "ParsedRows | None" = None
    """For histories, the rows beside these that `where` leaves out, without their covariates."""

    @property
    def n_rows(self) -> int:
        return len(self.numbers)

    def locate(self, row: int) -> str:
        """Say where a row is in its file, for a message."""
        return f"{self.place} {self.numbers[row]}"

    def column(self, role: str) -> np.ndarray:
        """Get the column of a role, or a column of blanks if the user named none."""
        return self.roles[role] if role in self.roles else np.full(self.n_rows, np.nan)

    def take(self, rows: np.ndarray) -> "ParsedRows":
        """Select rows by a mask or by indices, which may repeat."""
        roles = {role: column[rows] for role, column in self.roles.items()}
        covariates = {name: rows_of(column, rows) for name, column in self.covariates.items()}
        ids = None if self.ids is None else rows_of(self.ids, rows)
        return self._replace(roles=roles, covariates=covariates, numbers=np.asarray(self.numbers)[rows], ids=ids)

    def with_roles(self, *kept: str, **new: np.ndarray) -> "ParsedRows":
        """Keep those of the roles `kept` that are present, drop the others, and add the `new` columns."""
        roles = {role: self.roles[role] for role in kept if role in self.roles}
        return self._replace(roles=roles | new)


def has_units(count: np.ndarray) -> np.ndarray:
    """Mask the counts that are neither 0 nor blank. Invalid counts are kept, so that the checks report them."""
    return (count != 0) & ~np.isnan(count)


def end_to_end(blocks: Sequence[ParsedRows]) -> ParsedRows:
    """Join the blocks of one part."""
    # A block with no rows cannot tell labels from numbers, so its covariates may be of the wrong kind.
    blocks = [block for block in blocks if block.n_rows] or blocks[:1]
    first = blocks[0]
    roles = {}
    for role in first.roles:
        roles[role] = joined([block.roles[role] for block in blocks])
    covariates = {}
    for name in first.covariates:
        covariates[name] = _joined_covariate([block.covariates[name] for block in blocks])
    numbers = np.concatenate([block.numbers for block in blocks])
    return ParsedRows(roles, covariates, numbers, first.place)


def _joined_covariate(pieces: Sequence[Column]) -> Column:
    """Join the pieces of a covariate. Long integers stay exact even if some cells are missing."""
    arrays = [piece for piece in pieces if not isinstance(piece, Categorical)]
    if not any(holds_large_integers(np.asarray(array)) for array in arrays):
        return joined(pieces)
    # A missing cell is masked in a piece of integers, and is not finite in a piece of floats.
    masked = [np.ma.masked_invalid(array) for array in arrays]
    numbers = joined([array.filled(0) for array in masked])
    missing = np.concatenate([np.ma.getmaskarray(array) for array in masked])
    return np.ma.MaskedArray(numbers, mask=missing) if missing.any() else numbers
