"""Few rows in standard lengths, so that one small kernel serves any number of them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from relsub_jax._model.coordinates import Model
from relsub_jax._model.rows import AnyRows, Rows, rounded_up, take
from relsub_jax._runtime.arrays import is_traced
from relsub_jax._runtime.threads import parallel_map

T = TypeVar("T")
R = TypeVar("R")

BLOCK = 4096
_BLOCKS_A_THREAD = 4


def in_blocks(rows: Rows) -> list[Rows]:
    """An entry becomes a survivor of negative weight, so that data with and without entries share a kernel."""
    if rows.log_entry is not None and rows.log_limit is None:
        late = take(rows, rows.log_entry > -np.inf)
        entries = late._replace(log_time=late.log_entry, failed=np.zeros_like(late.failed), weight=-late.weight)  # type: ignore[arg-type]
        rows = jax.tree.map(lambda a, b: np.concatenate([a, b]), rows, entries)._replace(log_entry=None)
    rows = rows.padded(max(rounded_up(rows.length, BLOCK), BLOCK))
    return [take(rows, slice(at, at + BLOCK)) for at in range(0, rows.length, BLOCK)]


def in_standard_length(model: Model, rows: AnyRows) -> AnyRows:
    """Rows on the host, in one piece, padded to one of a few lengths so that few new sizes compile a kernel."""
    length = BLOCK if model.form.traits.needs_search else BLOCK // 2
    while length < rows.length:
        length *= 4
    return rows if is_traced(rows) else rows.padded(length)


def added_up(parts: Sequence[R]) -> R:
    """The sum of pytrees."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *parts)


def sum_over(function: Callable[[T], R], blocks: Sequence[T]) -> R:
    return added_up(parallel_map(function, blocks) if len(blocks) > _BLOCKS_A_THREAD else [*map(function, blocks)])
