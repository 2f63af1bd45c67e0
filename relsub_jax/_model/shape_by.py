"""A family with one shape for each level of a covariate."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax

from relsub_jax._families.base import Family, Working
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._runtime.arrays import Array, namespace
from relsub_jax._runtime.errors import DataError

MOST_LEVELS = 16
"""Each adds a direction to the derivatives, so that their cost grows with the square."""


def shape_name(family: Family) -> str:
    if not (found := [name for name in ("shape", "sigma") if name in family.names]):
        raise DataError(
            f"`shape_by` needs a family with one shape or sigma, such as Weibull, not {family.cls.__name__}."
        )
    return found[0]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class ShapeByLevel(Family):
    """The shapes stand in a row where the base family has its one."""

    base: Family
    levels: tuple[str, ...]

    @property
    def _shapes(self) -> range:
        first = self.base.names.index(shape_name(self.base))
        return range(first, first + len(self.levels))

    def _place(self, position: int) -> int:
        """Of a parameter of the base family. The first level's shape stands for the others."""
        return position if position <= self._shapes.start else position + len(self.levels) - 1

    @functools.cached_property
    def blank(self) -> Any:
        return self.base.blank

    @functools.cached_property
    def can_stretch(self) -> bool:
        return self.base.can_stretch

    @property
    def steepness(self) -> dict[int, tuple[int, int]]:
        return {self._place(at): (self._place(shape), power) for at, (shape, power) in self.base.steepness.items()}

    @property
    def log_shape_limits(self) -> dict[int, float]:
        limits = {self._place(position): limit for position, limit in self.base.log_shape_limits.items()}
        return limits | {
            position: limits[self._shapes.start] for position in self._shapes if self._shapes.start in limits
        }

    def at_level(self, working: Working, level: Array | None) -> Working:
        first, stop = self._shapes.start, self._shapes.stop
        return [*working[:first], namespace(working, level).stack(working[first:stop])[level], *working[stop:]]

    def starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        first, stop = self._shapes.start, self._shapes.stop
        own = self.base.starts(sample, [*given[:first], None, *given[stop:]])
        return [*own[:first], *[own[first]] * len(self.levels), *own[first + 1 :]]

    def times_hazard(self, working: Working, log_factor: Array) -> Working | None:
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        return with_levels, (self.base, self.levels)


@functools.cache
def with_levels(base: Family, levels: tuple[str, ...]) -> Family:
    at, n = base.names.index(shape := shape_name(base)), len(levels)
    names = (*base.names[:at], *(f"{shape}[{level}]" for level in levels), *base.names[at + 1 :])
    kinds = (*base.kinds[:at], *[base.kinds[at]] * n, *base.kinds[at + 1 :])
    return ShapeByLevel(base.cls, base.constants, names, kinds, base, levels)
