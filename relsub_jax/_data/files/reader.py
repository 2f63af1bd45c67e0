"""Read the parts of one request into checked tables. `read` and `scan` both enter here.

Each part, which is a file or a data frame, goes through four steps:

1. The module for its format cuts it into blocks of raw cells.
2. `decoding` parses the cells and applies `where`.
3. `rearranging` makes rows of units, if the table has another layout.
4. `unit_rows` works out ages from dates, and checks the rows.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from relsub_jax._data.appearances import ROWS_JUDGED
from relsub_jax._data.building import BuiltRows
from relsub_jax._data.columns import Categorical
from relsub_jax._data.dropped import Tally
from relsub_jax._data.files import arrow, dates, found_failed
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.cell_values import flag_vocabularies
from relsub_jax._data.files.columnar import frame_blocks, typed_file_blocks
from relsub_jax._data.files.covariate_cells import labels_remedy
from relsub_jax._data.files.decoding import PartDecoder, RequestState
from relsub_jax._data.files.header import WantedColumns
from relsub_jax._data.files.missing_survivors import SurvivorCheck
from relsub_jax._data.files.mistaken_roles import RoleCheck
from relsub_jax._data.files.outcome_filter import OutcomeFilterCheck
from relsub_jax._data.files.paired_columns import paired_blocks
from relsub_jax._data.files.parts import File, Frame, Part
from relsub_jax._data.files.rearranging import laid_out
from relsub_jax._data.files.request import FLAG_ROLES, Request
from relsub_jax._data.files.running_list import RunningFile, lists_running_units
from relsub_jax._data.files.stand_ins import StandInCheck
from relsub_jax._data.files.text import text_blocks
from relsub_jax._data.files.transposed_chart import SHIPPED, chart_blocks
from relsub_jax._data.files.unit_rows import valid_rows
from relsub_jax._data.files.where import RowFilter
from relsub_jax._data.labels import LabelCheck
from relsub_jax._data.table import Table
from relsub_jax._data.words import fold
from relsub_jax._runtime.errors import DataError


def blocks_of(
    part: Part,
    wanted: WantedColumns,
    n_rows: int,
    labels: list[str],
    *,
    sheet: str | None,
    delimiter: str | None,
    encoding: str | None,
    skipped_sheet: str | None = None,
) -> Iterator[Block]:
    """Cut a part of any format into blocks of raw cells, of about `n_rows` rows where the format allows.

    `labels` are texts that the part is expected to hold, which are clues to its encoding.
    """
    if isinstance(part, Frame):
        return frame_blocks(part, wanted, n_rows)
    if part.kind in ("parquet", "stata", "sas"):
        return typed_file_blocks(part, wanted, n_rows, encoding)
    if part.kind == "workbook":
        from relsub_jax._data.files.workbook import workbook_blocks

        return workbook_blocks(part, wanted, sheet, skipped_sheet)
    return text_blocks(part, wanted, delimiter=delimiter, encoding=encoding, labels=labels)


class Reader:
    """Reads the parts of one request, in any order, and checks what must hold across all of them."""

    def __init__(self, request: Request, parts: Sequence[Part]) -> None:
        roles = _roles_with_dates(request)
        if request.is_warranty_chart:
            roles.setdefault("count", SHIPPED)
        flag_role = "failed" if request.censored is None else "censored"
        flag_words, found_failed_words = found_failed.split_flag_words(request)
        vocabularies = flag_vocabularies(flag_role, flag_words)
        row_filter = RowFilter(request.where or {}, as_text=request.categorical or ())
        outcome_checks = [OutcomeFilterCheck(name) for name in row_filter.wanted]

        self.censored_was_on_test = False
        """Whether a part that has been read had the units on test in the column given as `censored`."""
        self._request = request
        self._state = RequestState(request, roles, vocabularies, row_filter, outcome_checks, found_failed_words)
        self._column_names = list(dict.fromkeys([*roles.values(), *request.covariate_names, *row_filter.wanted]))
        self._n_parts = len(parts)
        self._running_sheets = {(part.path, part.member): part.sheet for part in parts if isinstance(part, RunningFile)}
        self._survivor_check = SurvivorCheck(request, parts)
        self._stand_in_check = StandInCheck(request)
        self._label_check = LabelCheck()
        # The columns have the same roles in every part, so only the first part that is read has them questioned. A
        # list of running units may have other columns, so the key says whether the part is such a list.
        self._questioned_parts: dict[bool, Part] = {}
        self._finished: set[Part] = set()
        self._has_warned = False
        # `build_rows` records here which covariates are failure modes, so that it treats all the blocks alike.
        self._are_modes: dict[str, bool] = {}
        # For each covariate, this records whether it held labels in the first part with rows, and that part's name.
        self._first_kinds: dict[str, tuple[bool, str]] = {}

    def tables(self, part: Part, n_rows: int) -> Iterator[BuiltRows]:
        """Yield a part's valid rows, in tables of about `n_rows` where the format allows, with tallies of the rest."""
        part.check_unchanged()
        constants = self._folder_columns(part)
        # Even a file that `where` leaves out may hold earlier or later rows of the units that it keeps.
        if self._state.row_filter.admits(constants) or self._request.id is not None:
            yield from self._checked_tables(part, self._blocks(part, constants, n_rows))
        self._finished.add(part)
        if len(self._finished) == self._n_parts:
            self._check_whole_source()

    def check_histories(self, histories: Table) -> None:
        """Make the checks that, for rows with ids, must wait until every part has been read and linked."""
        self._survivor_check.warn_of_histories(histories)

    def _folder_columns(self, part: Part) -> dict[str, str]:
        """Find the wanted columns that a file's folders give, as in `site=A/`, with their values."""
        if not isinstance(part, File):
            return {}
        folders = {fold(name): value for name, value in part.partitions}
        return {name: folders[fold(name)] for name in self._column_names if fold(name) in folders}

    def _raw_blocks(self, part: Part, n_rows: int, wanted: WantedColumns) -> Iterator[Block]:
        """Cut some columns of a part into blocks of raw cells."""
        request = self._request
        sheet = request.sheet
        skipped_sheet = None
        if isinstance(part, RunningFile):
            sheet = part.sheet
        elif isinstance(part, File):
            skipped_sheet = self._running_sheets.get((part.path, part.member))
        return blocks_of(
            part,
            wanted,
            n_rows,
            self._state.row_filter.wanted_labels,
            sheet=sheet,
            delimiter=request.delimiter,
            encoding=request.encoding,
            skipped_sheet=skipped_sheet,
        )

    def _blocks(self, part: Part, constants: dict[str, str], n_rows: int) -> Iterator[Block]:
        """Cut a part into blocks of raw cells, and add the columns that its folders give."""
        request = self._request
        stored_names = [name for name in self._column_names if name not in constants]
        read = functools.partial(self._raw_blocks, part, n_rows)
        blocks: Iterable[Block]
        if request.is_warranty_chart:
            blocks = chart_blocks(read, stored_names, self._state.roles["count"], part.label)
        elif request.running is not None:
            blocks = paired_blocks(read, stored_names, request, part)
        else:
            blocks = read(WantedColumns(stored_names, ragged=request.layout is not None))
        for block in blocks:
            for name, value in constants.items():
                block.columns[name] = arrow.repeated(value, len(block.numbers))
            yield block

    def _checked_tables(self, part: Part, blocks: Iterator[Block]) -> Iterator[BuiltRows]:
        """Decode, lay out and check the blocks of a part."""
        is_first_pass = part not in self._finished
        state = self._state
        first_block = next(blocks, None)
        if first_block is not None:
            blocks = itertools.chain([first_block], blocks)
            state = self._state_for(part, first_block)
            self._survivor_check.observe_part(part, first_block)
        decoder = PartDecoder(state, part)
        # The columns of a data frame are the user's own memory, which may change later.
        must_copy = isinstance(part, Frame)
        parsed = decoder.decode(blocks)
        if first_block is not None and is_first_pass and self._is_questioned(part):
            read_again = functools.partial(self._raw_blocks, part, ROWS_JUDGED)
            parsed = RoleCheck(self._request, part, first_block.header, read_again).watching(parsed)
        for units in laid_out(parsed, self._request):
            self.censored_was_on_test |= units.censored_was_on_test
            table, dropped, spans = valid_rows(units, self._request, state.roles, must_copy, self._are_modes)
            part.check_unchanged()
            if table.n_rows:
                self._check_covariate_kinds(table, part.label)
            if table.n_rows and is_first_pass:
                self._survivor_check.observe_rows(units, table)
                self._stand_in_check.observe(table)
                self._label_check.observe(table)
            yield BuiltRows(table, dropped.plus(self._malformed_tally(decoder.take_malformed_count())), spans)

    def _is_questioned(self, part: Part) -> bool:
        """Tell whether this is the first part to be read of the source, or of the running units."""
        return self._questioned_parts.setdefault(lists_running_units(part), part) == part

    def _state_for(self, part: Part, first_block: Block) -> RequestState:
        """Settle how a part says which of its units failed."""
        state = self._state
        flag = self._request.failed or self._request.censored
        if lists_running_units(part) and flag not in first_block.columns:
            roles = {role: name for role, name in state.roles.items() if role not in FLAG_ROLES}
            return replace(state, roles=roles, lists_running_units=True, flag_name_checked=True)
        # All the tables of a source must have the same columns, so only a lone part can be found to have intervals.
        is_undecided = self._n_parts == 1 and not state.found_failed_words
        if is_undecided and found_failed.has_surpyval_flags(first_block, self._request):
            state.vocabularies = found_failed.SURPYVAL_VOCABULARIES
            state.found_failed_words = found_failed.SURPYVAL_WORDS
        return state

    def _malformed_tally(self, n_lines: int) -> Tally:
        """Count each malformed line as one lost unit, whose state is unknown unless all units have failed."""
        if self._request.all_failed:
            return Tally(n_lines, failed=n_lines)
        return Tally(n_lines, unknown=n_lines)

    def _check_covariate_kinds(self, table: Table, part_label: str) -> None:
        """Refuse a covariate that holds numbers in one part and labels in another."""
        for name, column in table.covariates.items():
            is_labels = isinstance(column, Categorical)
            was_labels, first_label = self._first_kinds.setdefault(name, (is_labels, part_label))
            if is_labels != was_labels:
                with_numbers = first_label if is_labels else part_label
                with_text = part_label if is_labels else first_label
                raise DataError(
                    f"Column {name!r} holds numbers in {with_numbers} and text in {with_text}. Correct the text or, "
                    f"{labels_remedy(name)}."
                )

    def _check_whole_source(self) -> None:
        """Make the checks that need every part."""
        self._state.row_filter.check_matched()
        # Each check is used up, so that the later passes of a scan do not warn again.
        while self._state.outcome_checks:
            self._state.outcome_checks.pop().warn()
        if not self._has_warned:
            self._has_warned = True
            if self._request.id is None:
                self._survivor_check.warn()
            self._stand_in_check.warn()
            self._label_check.warn()
            self._state.row_filter.near_misses.warn()


def _roles_with_dates(request: Request) -> dict[str, str]:
    """Find the user's column for each role. An entry or closing date names a column unless it reads as a date."""
    roles = request.roles
    for role, argument in (("entry_date", "entry_date"), ("closing_date", "truncated_at")):
        given = getattr(request, role)
        if given is not None and dates.one_date(given, argument, request.date_format) is None:
            roles[role] = str(given)
    return roles
