"""Keep the rows whose cells have given values, and say what there was when none has."""

import itertools
import re
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from relsub_jax._data.files import arrow
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.header import listing
from relsub_jax._data.files.request import option
from relsub_jax._data.words import tidy
from relsub_jax._runtime.errors import DataError

_VALUES_KEPT = 1000
# Not 007 or 1E3, which are more likely codes, and not 1,234, which has two values.
_NUMBER = re.compile(r"[+-]?(0|[1-9]\d*)(\.\d*|,(?!\d{3}$)\d+)?([eE][+-]\d{1,3})?")
_TRUTH = {"true": Decimal(1), "false": Decimal(0)}


def _value(label: str) -> Decimal | None:
    return Decimal(label.replace(",", ".")) if _NUMBER.fullmatch(label) else _TRUTH.get(label.lower())


class Filter:
    """A `where` argument, with what it has met in all the parts so far."""

    def __init__(self, where: Mapping[str, list[Any]], as_text: Collection[str]) -> None:
        self.wanted = {name: [tidy(arrow.cell_text(v)) for v in values] for name, values in where.items()}
        self._values = {
            name: set() if name in as_text else {_value(label) for label in labels} - {None}
            for name, labels in self.wanted.items()
        }
        self._seen: dict[str, set[str]] = {name: set() for name in where}
        self._matched: set[str] = set()
        self._any_row = False

    def admits(self, constants: Mapping[str, str]) -> bool:
        """Whether a part may have any rows to keep, given the columns that have one value throughout it."""
        for name in self.wanted.keys() & constants.keys():
            if (label := tidy(constants[name])) not in self.wanted[name] and _value(label) not in self._values[name]:
                self._seen[name].add(label)
                return False
            self._matched.add(name)
        return True

    def rows(self, block: Block, spellings: dict[tuple[str, Decimal], str]) -> np.ndarray | None:
        """The rows to keep, or None without a filter. `spellings` records how this part writes the wanted numbers."""
        keep = None
        for name, wanted in self.wanted.items():
            codes, labels = arrow.distinct(block.columns[name])
            hits = np.fromiter(map(set(wanted).__contains__, labels), bool, len(labels))
            for code, label in enumerate(labels if self._values[name] else ()):
                if (value := _value(label)) is not None and value in self._values[name]:
                    hits[code] = True
                    if (other := spellings.setdefault((name, value), label)) != label and value != int(value):
                        raise DataError(
                            f"Column {name!r} has both {other!r} and {label!r}, at or before {block.locate(-1)}. If "
                            f"they are one number, list both in `where`; in any case add {option('categorical', name)}."
                        )
            rows = hits.take(codes)
            if rows.any():
                self._matched.add(name)
            elif len(self._seen[name]) < _VALUES_KEPT:
                self._seen[name].update(itertools.islice((labels[code] for code in np.unique(codes)), _VALUES_KEPT))
            keep = rows if keep is None else keep & rows
        self._any_row |= keep is None or bool(keep.any())
        return keep

    def check_matched(self) -> None:
        """Refuse a filter that kept nothing, once every part has been through it."""
        if self._any_row or not (self._matched or any(self._seen.values())):
            return
        for name, wanted in self.wanted.items():
            if name not in self._matched and self._seen[name]:
                raise DataError(
                    f"No row has {' or '.join(map(repr, wanted)) or 'one of no values'} in column {name!r}. "
                    f"Choose from the values that it has: {listing(sorted(self._seen[name]), 100)}."
                )
        raise DataError(f"No row meets the conditions on {listing(self.wanted)} all at once. Relax one of them.")
