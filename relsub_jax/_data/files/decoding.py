"""Give one part's cells their meaning: as numbers, flags, dates or labels."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from relsub_jax._data import words
from relsub_jax._data.columns import Categorical
from relsub_jax._data.files import cell_values, dates, margins, unit_rows
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.cell_values import Convention, Reading, Readings, decimal_convention, describe, read_numbers
from relsub_jax._data.files.covariate_cells import CovariateKind, as_labels, labels_remedy
from relsub_jax._data.files.layouts import UNREADABLE, ParsedRows
from relsub_jax._data.files.margins import is_total
from relsub_jax._data.files.outcome_filter import OutcomeFilterCheck
from relsub_jax._data.files.parts import Part
from relsub_jax._data.files.request import SECONDS, Request, option
from relsub_jax._data.files.where import Filter
from relsub_jax._runtime.errors import DataError, DataWarning, warn

LOOKAHEAD_ROWS = 10**6
"""How many rows may wait in memory for a later cell to settle an ambiguous one."""
_DROP = "if they are a few stray rows, leave them out with drop_invalid=True (--drop-invalid)"
_FLAGS = ("failed", "censored")


class Shared(NamedTuple):
    """What the parts of one request have in common."""

    request: Request
    roles: dict[str, str]
    words: dict[str, dict[str, bool]]
    filter: Filter
    checked: set[str]
    """The columns whose names have been set against their roles."""
    partings: list[OutcomeFilterCheck]


class _Parsed(NamedTuple):
    """A column of a block, under each convention."""

    name: str
    convention: Convention
    readings: Readings
    expected: str
    remedy: str

    @property
    def reading(self) -> Reading:
        return self.readings[self.convention.open[0]]


class _Pending(NamedTuple):
    block: Block
    keep: np.ndarray | None
    roles: dict[str, _Parsed]
    covariates: dict[str, _Parsed | Categorical]

    def parsed(self) -> list[_Parsed]:
        return [c for c in (*self.roles.values(), *self.covariates.values()) if isinstance(c, _Parsed)]

    def ambiguous(self) -> tuple[_Parsed, int] | None:
        found = ((column, column.convention.first_ambiguous(column.readings, self.keep)) for column in self.parsed())
        return next(((column, row) for column, row in found if row is not None), None)


class Decoder:
    """One pass over one part. Each part settles its own conventions, so that it reads the same in any company."""

    def __init__(self, shared: Shared, part: Part) -> None:
        self._shared, self._request, self._part = shared, shared.request, part
        self._decimal = decimal_convention(self._request.decimal)
        self._order = dates.date_convention(self._request.date_format)
        self._flags = cell_values.flag_convention(shared.words)
        undeclared = [name for name in self._request.covariate_names if name not in (self._request.categorical or ())]
        self._censuses = {name: CovariateKind(name, part.kind in ("frame", "parquet")) for name in undeclared}
        self._spellings: dict[Any, str] = {}
        self._sums, self._warned = margins.ColumnTotals(), False
        self.n_malformed = 0

    def cells(self, blocks: Iterator[Block]) -> Iterator[ParsedRows]:
        waiting: deque[_Pending] = deque()
        for block in self._within_margins(blocks):
            waiting.append(self._parse(block))
            while waiting and waiting[0].ambiguous() is None:
                yield self._settle(waiting.popleft())
            if sum(len(pending.block.numbers) for pending in waiting) > LOOKAHEAD_ROWS:
                break
        if waiting and (found := waiting[0].ambiguous()):
            column, row = found
            raise column.convention.ambiguity(waiting[0].block, column.name, row)
        for census in self._censuses.values():
            census.check()

    def _within_margins(self, blocks: Iterator[Block]) -> Iterator[Block]:
        roles, empty, first = self._shared.roles, self._part.kind in ("text", "workbook"), True
        flagged = [roles[role] for role in _FLAGS if role in roles and self._request.layout is None]
        ages = [name for role, name in roles.items() if name not in flagged and role not in ("count", "weight")]
        known = {word for vocabulary in self._shared.words.values() for word in vocabulary}
        for block in blocks:
            if first and len(block.numbers) and margins.is_row_of_measures(block, ages, flagged, known):
                margins.note_skipped(block, "units of measure")
                block = block.without_first_row()
            empty, first = False, first and not len(block.numbers)
            if block.closing and self._is_total(block):
                margins.note_skipped(block, "totals")
                continue
            if block.malformed and not self._request.drop_invalid:
                raise DataError(f"{block.malformed[0]}; {_DROP}.")
            self.n_malformed += len(block.malformed)
            yield block.without_first_row() if block.closing and block.malformed else block
        if empty:
            raise DataError(f"{self._part.label} is empty. Export it again, or leave it out.")

    def _is_total(self, block: Block) -> bool:
        if not len(block.numbers):
            return False
        roles = self._parse_roles(block)
        return self._sums.is_total(block, self._numbers(roles), lambda: self._is_a_unit(block, roles))

    def _is_a_unit(self, block: Block, roles: dict[str, _Parsed]) -> bool:
        if self._request.layout == "nevada":
            return bool(label := block.cell(self._shipments(block), 0)) and not is_total(label)
        request, values = replace(self._request, drop_invalid=True), {role: _readable(c) for role, c in roles.items()}
        try:
            (cells,) = unit_rows.laid_out([ParsedRows(values, {}, block.numbers, block.place)], request)
        except DataError:
            return False
        table, dropped = unit_rows.valid_rows(cells, request, self._shared.roles, copy=False)
        return bool(table.n_rows) and not dropped.rows and not block.malformed

    def _numbers(self, roles: dict[str, _Parsed]) -> dict[str, np.ndarray]:
        return {role: c.reading.values for role, c in roles.items() if c.convention is self._decimal}

    def _parse(self, block: Block) -> _Pending:
        # Rows that the filter leaves out are parsed too, since they show the file's conventions as well as any.
        keep = self._shared.filter.rows(block, self._spellings)
        covariates = {name: self._parse_covariate(name, block) for name in self._request.covariate_names}
        if self._request.layout == "nevada":
            covariates[unit_rows.SHIPMENTS] = as_labels(block.columns[self._shipments(block)])
        pending = _Pending(block, keep, self._parse_roles(block), covariates)
        for column in pending.parsed():
            column.convention.observe(column.readings, block, column.name)
        if block.point_is_decimal:
            self._prefer_point(pending)
        if block.guessed_encoding and not self._warned:
            self._warn_of_guess(pending)
        if block.merged:
            self._check_merged(pending, block.merged)
        if self._part.kind in ("text", "workbook"):
            self._sums.add(self._numbers(pending.roles))
        return pending

    def _shipments(self, block: Block) -> str:
        """The column of a Nevada chart that has the periods of shipment."""
        return self._request.time or next(iter(self._unclaimed(block)), self._shared.roles["count"])

    def _unclaimed(self, block: Block) -> list[str]:
        claimed = {*self._shared.roles.values(), *self._request.covariate_names, *self._shared.filter.wanted}
        return [name for name in block.columns if name not in claimed]

    def _parse_roles(self, block: Block) -> dict[str, _Parsed]:
        roles = self._shared.roles
        if self._request.layout == "nevada":
            names, shipments = list(block.columns), self._shipments(block)
            later = set(names[max(names.index(shipments), names.index(roles["count"])) + 1 :])
            returns = [
                name for name in self._unclaimed(block) if name in later and name in map(str.strip, block.header)
            ]
            roles = {"count": roles["count"]} | {
                unit_rows.RETURNS + name: name for name in returns if not is_total(name)
            }
        return {role: self._parse_role(role, name, block) for role, name in roles.items()}

    def _parse_role(self, role: str, name: str, block: Block) -> _Parsed:
        column, layout = block.columns[name], self._request.layout
        if role in _FLAGS and layout is None:
            readings = cell_values.read_flags(column, self._shared.words)
            return _Parsed(name, self._flags, readings, "flags such as 1/0, yes/no or F/S", cell_values.FLAG_REMEDY)
        if role.endswith("_date"):
            readings = dates.read_dates(column, self._order, block.from_1904)
            return _Parsed(name, self._order, readings, "dates", dates.REMEDY)
        is_age = role in ("time", "lower") or (role in _FLAGS and layout == "columns")
        if pa.types.is_duration(column.type) and role not in ("count", "weight"):
            if self._request.unit is None:
                raise DataError(
                    f"Column {name!r} of {self._part.label} holds durations. Choose the unit of age, as in "
                    f"{option('unit', 'hours')}."
                )
            readings = self._decimal.same(Reading(dates.in_seconds(column) / SECONDS[self._request.unit]))
        elif (is_age or layout == "nevada") and self._request.unit is not None:
            raise DataError(
                f"unit= (--unit) converts dates and durations, and column {name!r} of {self._part.label} holds "
                "neither. Leave it out: numbers keep the unit in which they are written."
            )
        else:
            readings = read_numbers(column, self._decimal, dashes=role in _FLAGS or role.startswith(unit_rows.RETURNS))
        remedies = dict.fromkeys(("time", "entry"), dates.NOT_AGES) | {"upper": "leave it blank for a running unit"}
        return _Parsed(name, self._decimal, readings, "numbers", remedies.get(role, ""))

    def _parse_covariate(self, name: str, block: Block) -> _Parsed | Categorical:
        if name not in self._censuses or (len(block.numbers) and self._censuses[name].is_labels(block)):
            return as_labels(block.columns[name])
        readings = read_numbers(block.columns[name], self._decimal)
        return _Parsed(name, self._decimal, readings, "numbers", labels_remedy(name))

    def _prefer_point(self, pending: _Pending) -> None:
        for column in pending.parsed():
            row = self._decimal.first_ambiguous(column.readings, None) if column.convention is self._decimal else None
            if row is not None and "," not in pending.block.cell(column.name, row):
                self._decimal.rule_out(",", describe(pending.block, column.name, row))

    def _warn_of_guess(self, pending: _Pending) -> None:
        """A wrong code page cannot change a number, so a guess matters only where labels go beyond ASCII."""
        labels = [label for c in pending.covariates.values() if isinstance(c, Categorical) for label in c.levels]
        labels += [label for wanted in self._shared.filter.wanted.values() for label in wanted]
        if example := next((label for label in labels if not label.isascii()), None):
            self._warned = True
            warn(
                f"{self._part.label} is not UTF-8 and was read as {pending.block.guessed_encoding}, which bears on "
                f"labels such as {example!r}. Confirm or correct this, as in {option('encoding', 'cp1252')}.",
                DataWarning,
            )

    def _check_merged(self, pending: _Pending, merged: dict[str, np.ndarray]) -> None:
        """A merged label or age holds for each of its rows. A merged count, or a whole merged unit, may not."""
        continued = {role: merged[column.name] for role, column in pending.roles.items()}
        counts = [
            rows for role, rows in continued.items() if role == "count" or (self._request.layout and role != "time")
        ]
        if (unclear := np.any([*counts, np.all([*continued.values()], axis=0)], axis=0)).any():
            raise DataError(
                f"{pending.block.locate(int(unclear.argmax()))} has its units in cells that are merged with the row "
                "above, so they may be the same ones or more. Unmerge the cells, and give each row its own values."
            )

    def _values(self, column: _Parsed, pending: _Pending) -> np.ndarray:
        """A column's values. Its unreadable cells are an error, or else make their rows invalid."""
        bad, block = column.reading.bad, pending.block
        if bad is None or self._request.drop_invalid:
            return _readable(column)
        if not len(found := np.flatnonzero(bad if pending.keep is None else bad & pending.keep).tolist()):
            return _readable(column)
        texts = [block.cell(column.name, row) for row in found[:6]]
        cells = ", ".join(f"{block.locate(row)} ({text!r})" for row, text in zip(found[:3], texts, strict=False))
        # The same word in many rows is a convention, and leaving those rows out would ruin the fit.
        stray = len({*texts}) >= min(len(found), 3)
        remedies = "; ".join(filter(None, ["Correct these", column.remedy, _DROP * stray]))
        raise DataError(
            f"Column {column.name!r} must hold {column.expected}, but does not at {cells}"
            f"{' and more' if len(found) > 3 else ''}. {remedies}."
        )

    def _settle(self, pending: _Pending) -> ParsedRows:
        roles = {role: self._values(column, pending) for role, column in pending.roles.items()}
        covariates = {
            name: column if isinstance(column, Categorical) else self._values(column, pending)
            for name, column in pending.covariates.items()
        }
        if len(pending.block.numbers) and self._request.layout is None and not self._shared.checked:
            self._check_names(pending)
        flag = roles.get("failed", 1 - roles["censored"] if "censored" in roles and self._shared.partings else None)
        if pending.keep is not None and flag is not None and self._request.layout is None:
            for parting in (one for one in self._shared.partings if one.name in pending.block.columns):
                parting.observe(pending.block, flag == 1, flag == 0, pending.keep)
        cells = ParsedRows(roles, covariates, pending.block.numbers, pending.block.place)
        return cells if pending.keep is None else cells.take(np.flatnonzero(pending.keep))

    def _check_names(self, pending: _Pending) -> None:
        """Warn of a flag that is the wrong way round, or is not used."""
        request, roles = self._request, self._shared.roles
        self._shared.checked.update(roles.values())
        if (role := next((role for role in _FLAGS if role in roles), None)) is not None:
            if "answers" in self._flags.open or self._flags.open == ["letters"]:
                words.warn_if_backwards(role, roles[role])
            return
        used = {words.fold(name) for name in pending.block.columns}
        unused = [name for name in pending.block.header if words.names_a_flag(name) and words.fold(name) not in used]
        end = pending.roles.get("upper") or pending.roles.get("end_date")
        if unused and (request.all_failed or (end is not None and np.isfinite(end.reading.values).all())):
            warn(
                f"Every unit counts as failed, but there is a column {unused[0]!r}. If that says which are still "
                "running, name it with failed= or censored= (--failed, --censored).",
                DataWarning,
            )


def _readable(column: _Parsed) -> np.ndarray:
    values, bad = column.reading
    return values if bad is None else np.where(bad, UNREADABLE, values)
