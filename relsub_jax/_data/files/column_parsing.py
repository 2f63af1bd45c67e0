"""Parse each column of a block as its role demands: as flags, dates, durations, numbers or labels.

A parsed column holds its values under every convention that the part may follow. `decoding` drives the parser, and
waits until the conventions agree before it takes the values.
"""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relsub_jax._data.columns import Categorical
from relsub_jax._data.files import cell_values, dates, nevada
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.cell_values import Convention, Reading, Readings, Vocabularies
from relsub_jax._data.files.covariate_cells import CovariateKind, as_labels, labels_remedy
from relsub_jax._data.files.date_columns import DateColumns
from relsub_jax._data.files.margins import is_total
from relsub_jax._data.files.parsed_rows import UNREADABLE
from relsub_jax._data.files.parts import Part
from relsub_jax._data.files.request import FLAG_ROLES, SECONDS, Request, option
from relsub_jax._data.labels import BLANK, ColumnWithBlanks
from relsub_jax._runtime.errors import DataError

DROP_REMEDY = "if they are a few stray rows, leave them out with drop_invalid=True (--drop-invalid)"
_DATES_AS_AGES = "if they are dates, name them with start_date= and end_date= (--start-date, --end-date)"
_NUMBER_REMEDIES = {"time": _DATES_AS_AGES, "entry": _DATES_AS_AGES, "upper": "leave it blank for a running unit"}
"""The advice for cells that are not numbers, by the role of their column."""
_CELLS_SHOWN = 3
_CELLS_COMPARED = 6
"""This many unreadable cells are compared, to see whether they repeat one word."""


class ParsedColumn(NamedTuple):
    """One column of a block, read under each choice of its convention."""

    name: str
    convention: Convention
    readings: Readings
    expected: str
    """What the column must hold, such as "dates", for the message about cells that do not."""
    remedy: str | Callable[[list[int]], str]
    """A clause of advice for that message, which may be empty, or a function that words one for the unreadable rows."""

    @property
    def reading(self) -> Reading:
        """The reading under the first choice that is still open."""
        return self.readings[self.convention.open[0]]

    def values(self) -> np.ndarray:
        """Get the values, with `UNREADABLE` for each cell that could not be read."""
        values, bad = self.reading
        return values if bad is None else np.where(bad, UNREADABLE, values)

    def check_readable(self, block: Block, keep: np.ndarray | None) -> None:
        """Refuse unreadable cells. The mask `keep`, if given, limits the check to those rows."""
        bad = self.reading.bad
        if bad is None:
            return
        rows = np.flatnonzero(bad if keep is None else bad & keep).tolist()
        if not rows:
            return
        shown = ", ".join(f"{block.locate(row)} ({block.cell(self.name, row)!r})" for row in rows[:_CELLS_SHOWN])
        if len(rows) > _CELLS_SHOWN:
            shown += " and more"

        remedies = ["Correct these"]
        remedy = self.remedy if isinstance(self.remedy, str) else self.remedy(rows)
        if remedy:
            remedies.append(remedy)
        # The same word in many rows has a meaning, and leaving those rows out would ruin the fit.
        different_texts = {block.cell(self.name, row) for row in rows[:_CELLS_COMPARED]}
        # Nor are cells strays if they are most of the column, or are dates in a format that could be given.
        is_most_of_column = len(rows) >= _CELLS_SHOWN and 2 * len(rows) > len(bad)
        has_a_format = "date_format" in remedy
        are_strays = len(different_texts) >= min(len(rows), _CELLS_SHOWN) and not is_most_of_column and not has_a_format
        if are_strays:
            remedies.append(DROP_REMEDY)
        raise DataError(
            f"Column {self.name!r} must hold {self.expected}, but does not at {shown}. {'; '.join(remedies)}."
        )


class ColumnParser:
    """Parses the blocks of one part, and holds that part's conventions for numbers, dates and flags.

    `roles` gives the user's column for each role, and `filtered` names the columns in `where`.
    """

    def __init__(
        self, request: Request, part: Part, roles: dict[str, str], vocabularies: Vocabularies, filtered: Collection[str]
    ) -> None:
        self._request = request
        self._part = part
        self._roles = roles
        self._vocabularies = vocabularies
        self._named_columns = {*roles.values(), *request.covariate_names, *filtered}

        self.decimal = cell_values.decimal_convention(request.decimal)
        self._dates = DateColumns(request)
        self.flag_words = cell_values.flag_convention(vocabularies)

        is_typed = part.kind not in ("text", "workbook")
        undeclared = [name for name in request.covariate_names if name not in (request.categorical or ())]
        self._covariate_kinds = {name: CovariateKind(name, is_typed) for name in undeclared}

    def parse_roles(self, block: Block) -> dict[str, ParsedColumn]:
        """Parse the column of each role."""
        roles = self._chart_roles(block) if self._request.is_warranty_chart else self._roles
        parsed = self._parse_dates(block, {role: name for role, name in roles.items() if role.endswith("_date")})
        for role, name in roles.items():
            # Ids follow no convention, so they are read apart, once the other cells are settled.
            if role not in parsed and role != "id":
                parsed[role] = self._parse_role(role, name, block)
        return parsed

    def parse_covariates(self, block: Block) -> dict[str, ParsedColumn | Categorical]:
        """Parse each covariate as numbers or as labels. The shipments of a warranty chart travel with them."""
        covariates = {name: self._parse_covariate(name, block) for name in self._request.covariate_names}
        if self._request.is_warranty_chart and self.shipments_column(block) != self._roles["count"]:
            covariates[nevada.SHIPMENTS] = as_labels(block.columns[self.shipments_column(block)])
        return covariates

    def check_whole_part(self) -> None:
        """Confirm, at the end of the part, that each covariate is of the kind assumed, and warn of doubtful dates."""
        for kind in self._covariate_kinds.values():
            kind.check()
        self._dates.warn()

    def shipments_column(self, block: Block) -> str:
        """Name the column of a warranty chart that has the periods of shipment: by default, the first free one.

        If the chart has no such column, this names the column of the numbers shipped.
        """
        if self._request.time:
            return self._request.time
        free = self._free_columns(block)
        count = self._roles["count"]
        names = list(block.columns)
        if not free:
            return count
        follows_count = names.index(free[0]) > names.index(count)
        return count if follows_count and nevada.begins_with_returns(free) else free[0]

    def _free_columns(self, block: Block) -> list[str]:
        """List the columns that no argument names."""
        return [name for name in block.columns if name not in self._named_columns]

    def _chart_roles(self, block: Block) -> dict[str, str]:
        """Find the roles in a warranty chart. Its returns are the free columns after the shipments and their counts."""
        names = list(block.columns)
        count = self._roles["count"]
        last_leading = max(names.index(self.shipments_column(block)), names.index(count))
        later = set(names[last_leading + 1 :])
        # A column with no heading, or one that comes from a folder's name, is not a period.
        headings = {heading.strip() for heading in block.header}
        roles = {"count": count}
        for name in self._free_columns(block):
            if name in later and name in headings and not is_total(name):
                roles[nevada.RETURNS + name] = name
        return roles

    def _parse_dates(self, block: Block, names: dict[str, str]) -> dict[str, ParsedColumn]:
        """Parse the columns of dates, which `names` gives by their roles."""
        if not names:
            return {}
        parsed = {}
        for role, readings in self._dates.read(block, names).items():
            # One date that was given for all rows has no column, and no cell that a message could quote.
            name = names.get(role, names["end_date"])
            remedy = functools.partial(self._dates.remedy, block, names, name)
            parsed[role] = ParsedColumn(name, self._dates.order, readings, "dates", remedy)
        return parsed

    def _parse_role(self, role: str, name: str, block: Block) -> ParsedColumn:
        """Parse the column `name` in the way that its role demands."""
        column = block.columns[name]
        if role in FLAG_ROLES and self._request.layout is None:
            vocabularies = self._vocabularies
            if block.value_labels and name in block.value_labels:
                vocabularies = cell_values.with_value_labels(vocabularies, block.value_labels[name], role)
            readings = cell_values.read_flags(column, vocabularies)
            expected = "flags such as 1/0, yes/no or F/S"
            return ParsedColumn(name, self.flag_words, readings, expected, cell_values.FLAG_REMEDY)
        if pa.types.is_duration(column.type) and role not in ("count", "weight"):
            readings = self._read_durations(name, column)
        else:
            self._refuse_unit_for_numbers(role, name)
            # In the body of a layout's table, people write a dash for "none".
            dashes = role in FLAG_ROLES or role.startswith(nevada.RETURNS)
            readings = cell_values.read_numbers(column, self.decimal, dashes)
        return ParsedColumn(name, self.decimal, readings, "numbers", _NUMBER_REMEDIES.get(role, ""))

    def _read_durations(self, name: str, column: pa.Array) -> Readings:
        """Convert a column of durations to the unit that the user chose."""
        unit = self._request.unit
        if unit is None:
            raise DataError(
                f"Column {name!r} of {self._part.label} holds durations. Choose the unit of age, as in "
                f"{option('unit', 'hours')}."
            )
        return self.decimal.same(Reading(dates.in_seconds(column) / SECONDS[unit]))

    def _refuse_unit_for_numbers(self, role: str, name: str) -> None:
        """Refuse `unit` if the ages are plain numbers, since the user may believe that they are converted."""
        layout = self._request.table_layout
        flags_are_ages = layout is not None and layout.flags_are_ages
        is_age = role in ("time", "lower") or (role in FLAG_ROLES and flags_are_ages)
        if self._request.unit is not None and (is_age or self._request.is_warranty_chart):
            raise DataError(
                f"unit= (--unit) converts dates and durations, and column {name!r} of {self._part.label} holds "
                "neither. Leave it out: numbers keep the unit in which they are written."
            )

    def _parse_covariate(self, name: str, block: Block) -> ParsedColumn | Categorical:
        """Parse a covariate as labels if it was declared so or looks so, and otherwise as numbers."""
        column = block.columns[name]
        is_declared_labels = name not in self._covariate_kinds
        has_rows = len(block.numbers) > 0
        if is_declared_labels or (has_rows and self._covariate_kinds[name].is_labels(block)):
            return as_labels(column, BLANK if isinstance(name, ColumnWithBlanks) else "")
        readings = cell_values.read_numbers(column, self.decimal)
        return ParsedColumn(name, self.decimal, readings, "numbers", labels_remedy(name))
