"""The digest itself, and sums of digests."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self, final, get_args

import jax
import numpy as np

from relsub_jax._digest.bins import Bins, Widths, merged
from relsub_jax._digest.cells import MOST_CELLS, Cells, union
from relsub_jax._engine.population import Census
from relsub_jax._runtime.errors import DataError

AgeKind = Literal["failures", "intervals", "running", "entries", "idle", "windows"]
"""Failures at known ages and between inspections; running units, and the entries of both; running units that have
not been watched at all, which matter to a forecast but not to the likelihood; and under right truncation, the ranges of
age in which units had to fail."""
KINDS: tuple[AgeKind, ...] = get_args(AgeKind)
FAILED: tuple[AgeKind, ...] = ("failures", "intervals")
RUNNING: tuple[AgeKind, ...] = ("running", "idle")
EXITS = FAILED + RUNNING

_FORMAT = 1


def finest_limit(kind: AgeKind, n_cells: int) -> int:
    """The most bins that a digest keeps of one kind."""
    return max(2**15 if kind in ("intervals", "windows") else 4096, 512 * n_cells)


@final
class Digest:
    """A few thousand weighted ages that stand for lifetime data of any size. Made by `digest`.

    ``a + b`` is the digest of the units of both, and `sum` adds up many. It is immutable, and can be pickled. `fit`,
    `compare`, `fit_groups`, `log_likelihood`, `forecast` and ``profile=`` take one in place of the data.

    Examples
    --------
    >>> from relsub_jax import Lifetimes, digest
    >>> digest(Lifetimes([2, 3], failed=[1, 0])) + digest(Lifetimes([5], failed=[0], count=[98]))
    <Digest of 100 units, 1 failed (99.00% censored), in 3 bins>
    """

    __slots__ = ("__weakref__", "_bins", "_cells", "_census")
    _bins: dict[AgeKind, Bins]
    _cells: Cells
    _census: Census

    def __init__(self) -> None:
        raise TypeError("Make a digest with digest(data).")

    @classmethod
    def _of(cls, bins: Mapping[AgeKind, Bins], cells: Cells, census: Census) -> Self:
        self = cls.__new__(cls)
        self._bins = {kind: bins[kind] for kind in KINDS if kind in bins and bins[kind].size}
        self._cells, self._census = cells, census
        return self

    @property
    def n_units(self) -> int:
        """Number of units, counts included."""
        return int(self._census.units)

    @property
    def n_failed(self) -> int:
        """Number of failed units, counts included."""
        return int(self._census.failed_units)

    @property
    def censoring_rate(self) -> float:
        """Fraction of the units that are still running."""
        return 1 - self.n_failed / self.n_units

    def __add__(self, other: "Digest") -> "Digest":
        if not isinstance(other, Digest):
            return NotImplemented
        ours, theirs = self._cells.names, other._cells.names
        if set(ours) != set(theirs):
            raise DataError(f"One digest has the covariates {list(ours)} and the other {list(theirs)}. Read the same.")
        if (both := added([self, other._with_covariates(ours)])) is None:
            raise too_many_cells(ours)
        return both

    def __radd__(self, other: int) -> "Digest":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        cells = self._cells
        by = f" over {len(cells.values):,} combinations of {', '.join(cells.names)}" if cells.names else ""
        return (
            f"<Digest of {self.n_units:,} units, {self.n_failed:,} failed ({self.censoring_rate:.2%} censored), "
            f"in {sum(bins.size for bins in self._bins.values()):,} bins{by}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """Only built-in types and arrays, so that a pickle outlives any change in our own classes."""
        bins = {kind: b._asdict() | {"widths": b.widths and b.widths._asdict()} for kind, b in self._bins.items()}
        census = {name: float(count) for name, count in self._census._asdict().items()}
        return {"format": _FORMAT, "bins": bins, "cells": self._cells._asdict(), "census": census}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        if state["format"] != _FORMAT:
            raise DataError(f"This digest has format {state['format']}, and this release reads {_FORMAT}. Upgrade it.")
        bins = state["bins"].items()
        self._bins = {kind: Bins(**b | {"widths": b["widths"] and Widths(**b["widths"])}) for kind, b in bins}
        self._cells = Cells(**state["cells"])
        self._census = Census(**{name: np.array(count) for name, count in state["census"].items()})

    def _with_covariates(self, names: Sequence[str]) -> "Digest":
        """The same units, told apart by some of the covariates only."""
        if tuple(names) == self._cells.names:
            return self
        fewer = added([Digest._of(self._bins, self._cells.only(names), self._census)])
        assert fewer is not None
        return fewer

    def _values(self, name: str) -> list[str | float]:
        """Those that a covariate has in any unit."""
        occupied = self._units_by_cell(EXITS) > 0
        return sorted({value for (value,), kept in zip(self._cells.only([name]).values, occupied, strict=True) if kept})

    def _where(self, name: str, value: str | float) -> "Digest":
        """The units at one value of a covariate, without that covariate. Each unit counts as a row."""
        chosen = np.array([found == value for (found,) in self._cells.only([name]).values])
        number, others = (
            np.cumsum(chosen) - 1,
            self._cells.only([other for other in self._cells.names if other != name]),
        )
        parts = {kind: bins.take(chosen[bins.cell]) for kind, bins in self._bins.items()}
        cells = others._replace(values=tuple(cell for cell, kept in zip(others.values, chosen, strict=True) if kept))
        units = [self._units_by_cell(kinds) @ chosen for kinds in (FAILED, RUNNING)]
        bins = {kind: part._replace(cell=number[part.cell]) for kind, part in parts.items()}
        return Digest._of(bins, cells, Census(*units, *units))

    def _units_by_cell(self, kinds: Iterable[AgeKind]) -> np.ndarray:
        n_cells, present = len(self._cells.values), (self._bins[kind] for kind in kinds if kind in self._bins)
        return sum((np.bincount(bins.cell, bins.units, n_cells) for bins in present), np.zeros(n_cells))


# A pickle names the class by its public name, which will not move.
Digest.__module__ = "relsub_jax"


def added(parts: Sequence[Digest]) -> Digest | None:
    """The digest of all the parts, which have the same covariates; or None if it would have too many cells."""
    cells, numbers = union([part._cells for part in parts])
    if len(cells.values) > MOST_CELLS:
        return None
    bins = {}
    for kind in KINDS:
        found = [(part._bins[kind], number) for part, number in zip(parts, numbers, strict=True) if kind in part._bins]
        if found:
            renumbered = [piece._replace(cell=number[piece.cell]) for piece, number in found]
            bins[kind] = merged(renumbered, finest_limit(kind, len(cells.values)))
    return Digest._of(bins, cells, jax.tree.map(lambda *counts: np.sum(counts), *(part._census for part in parts)))


def too_many_cells(names: Sequence[str]) -> DataError:
    return DataError(
        f"The covariates {list(names)} take more than {MOST_CELLS:,} combinations of values, so the data have no "
        "digest. Fit the data themselves, or read them without the covariates that have many values."
    )
