"""Give blocks of cells their meaning, and hand them to the checks that all lifetime data pass."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from relsub_jax._data.columns import Categorical, Origin
from relsub_jax._data.files import dates, flags
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.columnar import frame_blocks, parquet_blocks
from relsub_jax._data.files.conventions import Convention, Reading, Readings, describe
from relsub_jax._data.files.covariates import Census, as_labels, labels_remedy
from relsub_jax._data.files.numbers import decimal_convention, read_numbers
from relsub_jax._data.files.request import SECONDS, Request, option
from relsub_jax._data.files.sources import Frame, Part
from relsub_jax._data.files.text import text_blocks
from relsub_jax._data.files.where import Filter
from relsub_jax._data.lifetimes import Table, build_table
from relsub_jax._errors import DataError, DataWarning, warn

LOOKAHEAD_ROWS = 10**6
"""How many rows may wait in memory for a later cell to settle an ambiguous one."""
_DROP = "leave such rows out with drop_invalid=True (--drop-invalid)"


class _Parsed(NamedTuple):
    """A column of a block, under each convention."""

    name: str
    convention: Convention
    readings: Readings
    expected: str
    remedy: str


class _Pending(NamedTuple):
    block: Block
    keep: np.ndarray | None
    roles: dict[str, _Parsed]
    covariates: dict[str, _Parsed | Categorical]

    def parsed(self) -> list[_Parsed]:
        return [c for c in (*self.roles.values(), *self.covariates.values()) if isinstance(c, _Parsed)]

    def doubt(self) -> tuple[_Parsed, int] | None:
        rows = ((column, column.convention.doubt(column.readings, self.keep)) for column in self.parsed())
        return next(((column, row) for column, row in rows if row is not None), None)


class Reader:
    """Reads the parts of one request, and checks what must hold across them."""

    def __init__(self, request: Request, n_parts: int) -> None:
        self.request, self.roles = request, request.roles
        self.entry_date = None
        if request.entry_date is not None:
            self.entry_date = dates.one_date(request.entry_date, "entry_date", request.date_format)
            if self.entry_date is None:
                self.roles["entry_date"] = str(request.entry_date)
        self.words = flags.vocabularies("failed" if request.censored is None else "censored", request.flag_words)
        self.filter = Filter(request.where or {}, request.categorical or ())
        self._wanted = list(dict.fromkeys([*self.roles.values(), *request.covariate_names, *self.filter.wanted]))
        self._n_parts = n_parts
        self._finished: set[Part] = set()
        self._kinds: dict[str, tuple[bool, str]] = {}

    def tables(self, part: Part, rows: int) -> Iterator[tuple[Table, int]]:
        """A part's valid rows with the number dropped, in tables of about `rows` rows where the format allows."""
        part.check_unchanged()
        decoder = _Decoder(self, part)
        for table, n_dropped in decoder.tables(self._blocks(part, rows)):
            part.check_unchanged()
            if table.n_rows:
                self._check_kinds(table, part.label)
            yield table, n_dropped
        self._finished.add(part)
        if len(self._finished) == self._n_parts:
            self.filter.check_matched()

    def _blocks(self, part: Part, rows: int) -> Iterator[Block]:
        request = self.request
        if isinstance(part, Frame):
            return frame_blocks(part, self._wanted, rows)
        if part.kind == "parquet":
            return parquet_blocks(part, self._wanted, rows)
        if part.kind == "workbook":
            from relsub_jax._data.files.workbook import workbook_blocks

            return workbook_blocks(part, self._wanted, request.sheet)
        labels = [label for wanted in self.filter.wanted.values() for label in wanted]
        return text_blocks(part, self._wanted, delimiter=request.delimiter, encoding=request.encoding, labels=labels)

    def _check_kinds(self, table: Table, label: str) -> None:
        for name, column in table.covariates.items():
            is_labels = isinstance(column, Categorical)
            were_labels, other = self._kinds.setdefault(name, (is_labels, label))
            if is_labels != were_labels:
                words, numbers = (label, other) if is_labels else (other, label)
                raise DataError(
                    f"Column {name!r} holds numbers in {numbers} and text in {words}. Correct the text or, "
                    f"{labels_remedy(name)}."
                )


class _Decoder:
    """One pass over one part. Each part settles its own conventions, so that it reads the same in any company."""

    def __init__(self, reader: Reader, part: Part) -> None:
        self._reader, self._request, self._part = reader, reader.request, part
        self._decimal = decimal_convention(self._request.decimal)
        self._order = dates.date_convention(self._request.date_format)
        self._flags = flags.flag_convention(reader.words)
        undeclared = [name for name in self._request.covariate_names if name not in (self._request.categorical or ())]
        self._censuses = {name: Census(name, part.kind in ("frame", "parquet")) for name in undeclared}
        self._spellings: dict[Any, str] = {}
        self._warned = False

    def tables(self, blocks: Iterator[Block]) -> Iterator[tuple[Table, int]]:
        waiting: deque[_Pending] = deque()
        empty = self._part.kind in ("text", "workbook")
        for block in blocks:
            empty = False
            if block.malformed and not self._request.drop_invalid:
                raise DataError(f"{block.malformed[0]}, or {_DROP}.")
            waiting.append(self._parse(block))
            while waiting and waiting[0].doubt() is None:
                yield self._build(waiting.popleft())
            if sum(len(pending.block.numbers) for pending in waiting) > LOOKAHEAD_ROWS:
                break
        if waiting and (doubt := waiting[0].doubt()):
            column, row = doubt
            raise column.convention.ambiguity(waiting[0].block, column.name, row)
        if empty:
            raise DataError(f"{self._part.label} is empty. Export it again, or leave it out.")
        for census in self._censuses.values():
            census.check()

    def _parse(self, block: Block) -> _Pending:
        # Rows that the filter leaves out are parsed too, since they show the file's conventions as well as any.
        keep = self._reader.filter.rows(block, self._spellings)
        roles = {role: self._parse_role(role, name, block.columns[name]) for role, name in self._reader.roles.items()}
        covariates = {name: self._parse_covariate(name, block) for name in self._request.covariate_names}
        pending = _Pending(block, keep, roles, covariates)
        for column in pending.parsed():
            column.convention.observe(column.readings, block, column.name)
        if block.point_is_decimal:
            self._prefer_point(pending)
        if block.guessed_encoding and not self._warned:
            self._warn_of_guess(pending)
        return pending

    def _parse_role(self, role: str, name: str, column: pa.Array) -> _Parsed:
        if role in ("failed", "censored"):
            readings = flags.read_flags(column, self._reader.words)
            return _Parsed(name, self._flags, readings, "flags such as 1/0, yes/no or F/S", flags.REMEDY)
        if role.endswith("_date"):
            return _Parsed(name, self._order, dates.read_dates(column, self._order), "dates", dates.REMEDY)
        if pa.types.is_duration(column.type) and role != "count":
            if self._request.unit is None:
                raise DataError(
                    f"Column {name!r} of {self._part.label} holds durations. Choose the unit of age, as in "
                    f"{option('unit', 'hours')}."
                )
            readings = self._decimal.same(Reading(dates.in_seconds(column) / SECONDS[self._request.unit]))
        elif role in ("time", "lower") and self._request.unit is not None:
            raise DataError(
                f"unit= (--unit) converts dates and durations, and column {name!r} of {self._part.label} holds "
                "neither. Leave it out: numbers keep the unit in which they are written."
            )
        else:
            readings = read_numbers(column, self._decimal)
        remedy = "if they are dates, name them with start_date= and end_date= (--start-date, --end-date)"
        return _Parsed(name, self._decimal, readings, "numbers", remedy if role in ("time", "entry") else "")

    def _parse_covariate(self, name: str, block: Block) -> _Parsed | Categorical:
        if name not in self._censuses or (len(block.numbers) and self._censuses[name].is_labels(block)):
            return as_labels(block.columns[name])
        readings = read_numbers(block.columns[name], self._decimal)
        return _Parsed(name, self._decimal, readings, "numbers", labels_remedy(name))

    def _prefer_point(self, pending: _Pending) -> None:
        for column in pending.parsed():
            row = self._decimal.doubt(column.readings, None) if column.convention is self._decimal else None
            if row is not None and "," not in pending.block.cell(column.name, row):
                self._decimal.rule_out(",", describe(pending.block, column.name, row))

    def _warn_of_guess(self, pending: _Pending) -> None:
        """A wrong code page cannot change a number, so a guess matters only where labels go beyond ASCII."""
        labels = [label for c in pending.covariates.values() if isinstance(c, Categorical) for label in c.levels]
        labels += [label for wanted in self._reader.filter.wanted.values() for label in wanted]
        if example := next((label for label in labels if not label.isascii()), None):
            self._warned = True
            warn(
                f"{self._part.label} is not UTF-8 and was read as {pending.block.guessed_encoding}, which bears on "
                f"labels such as {example!r}. Confirm or correct this, as in {option('encoding', 'cp1252')}.",
                DataWarning,
            )

    def _values(self, column: _Parsed, pending: _Pending, invalid: np.ndarray) -> np.ndarray:
        """A column's values. Its unreadable cells are an error, or else are added to `invalid`."""
        values, bad = column.readings[column.convention.open[0]]
        if bad is not None:
            invalid |= bad
            rows = np.flatnonzero(bad if pending.keep is None else bad & pending.keep)
            if len(rows) and not self._request.drop_invalid:
                block = pending.block
                cells = ", ".join(
                    f"{block.locate(row)} ({block.cell(column.name, row)!r})" for row in rows[:3].tolist()
                )
                remedies = "; ".join(filter(None, ["Correct these", column.remedy, f"or {_DROP}"]))
                raise DataError(
                    f"Column {column.name!r} must hold {column.expected}, but does not at {cells}"
                    f"{' and more' if len(rows) > 3 else ''}. {remedies}."
                )
        return values

    def _build(self, pending: _Pending) -> tuple[Table, int]:
        block, names = pending.block, self._reader.roles
        invalid = np.zeros(len(block.numbers), bool)
        keep = ~invalid if pending.keep is None else pending.keep
        given = {role: self._values(column, pending, invalid) for role, column in pending.roles.items()}
        covariates: dict[str, Any] = {
            name: column if isinstance(column, Categorical) else self._values(column, pending, invalid)
            for name, column in pending.covariates.items()
        }
        if "start_date" in given:
            days = {role: given.pop(role) for role in list(given) if role.endswith("_date")}
            if self._reader.entry_date is not None:
                days["entry_date"] = np.full(len(invalid), self._reader.entry_date)
            for fault in dates.date_faults(days, Origin(names, block.locate)):
                if not self._request.drop_invalid and (rows := fault.rows & keep).any():
                    raise fault._replace(rows=rows).error(Origin(names, block.locate))
                invalid |= fault.rows
            given |= dates.ages(days, SECONDS[self._request.unit or "days"])
            names = names | {"time": names["end_date"]}

        n_dropped = len(block.malformed) + int(np.count_nonzero(invalid & keep))
        if n_dropped or pending.keep is not None:
            kept = np.flatnonzero(keep & ~invalid)
            given = {role: values[kept] for role, values in given.items()}
            covariates = {
                name: c._replace(codes=c.codes[kept]) if isinstance(c, Categorical) else c[kept]
                for name, c in covariates.items()
            }
            origin = Origin(names, lambda row: block.locate(int(kept[row])))
        else:
            origin = Origin(names, block.locate)
        copy = isinstance(self._part, Frame)
        table, n_invalid = build_table(given, covariates, origin, self._request.drop_invalid, copy)
        return table, n_dropped + n_invalid
