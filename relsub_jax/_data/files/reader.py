"""Read the parts of one request: from blocks of cells, through their meaning and layout, to tables."""

from collections.abc import Iterator

from relsub_jax._data.columns import Categorical
from relsub_jax._data.dropped import Tally
from relsub_jax._data.files import arrow, cell_values, dates, unit_rows
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.columnar import frame_blocks, parquet_blocks
from relsub_jax._data.files.covariate_cells import labels_remedy
from relsub_jax._data.files.decoding import Decoder, Shared
from relsub_jax._data.files.header import WantedColumns
from relsub_jax._data.files.outcome_filter import OutcomeFilterCheck
from relsub_jax._data.files.parts import File, Frame, Part
from relsub_jax._data.files.request import Request
from relsub_jax._data.files.text import text_blocks
from relsub_jax._data.files.where import Filter
from relsub_jax._data.table import Table
from relsub_jax._data.words import fold
from relsub_jax._runtime.errors import DataError


def blocks_of(
    part: Part, wanted: WantedColumns, n_rows: int, labels: list[str], **options: str | None
) -> Iterator[Block]:
    """The options are a request's `sheet`, `delimiter` and `encoding`. `labels` are clues to the last."""
    if isinstance(part, Frame):
        return frame_blocks(part, wanted, n_rows)
    if part.kind == "parquet":
        return parquet_blocks(part, wanted, n_rows)
    if part.kind == "workbook":
        from relsub_jax._data.files.workbook import workbook_blocks

        return workbook_blocks(part, wanted, options["sheet"])
    return text_blocks(part, wanted, delimiter=options["delimiter"], encoding=options["encoding"], labels=labels)


class Reader:
    """Checks what must hold across the parts as well."""

    def __init__(self, request: Request, n_parts: int) -> None:
        roles = request.roles
        if (
            request.entry_date is not None
            and dates.one_date(request.entry_date, "entry_date", request.date_format) is None
        ):
            roles["entry_date"] = str(request.entry_date)
        words = cell_values.flag_vocabularies("failed" if request.censored is None else "censored", request.flag_words)
        self._filter = Filter(request.where or {}, request.categorical or ())
        self._shared = Shared(
            request, roles, words, self._filter, set(), [*map(OutcomeFilterCheck, self._filter.wanted)]
        )
        self._names = list(dict.fromkeys([*roles.values(), *request.covariate_names, *self._filter.wanted]))
        self._n_parts = n_parts
        self._are_modes: dict[str, bool] = {}
        self._finished: set[Part] = set()
        self._kinds: dict[str, tuple[bool, str]] = {}

    def tables(self, part: Part, n_rows: int) -> Iterator[tuple[Table, Tally]]:
        """A part's valid rows with a tally of the others, in tables of about `n_rows` where the format allows."""
        part.check_unchanged()
        folders = {fold(name): value for name, value in part.partitions} if isinstance(part, File) else {}
        constants = {name: folders[fold(name)] for name in self._names if fold(name) in folders}
        if self._filter.admits(constants):
            yield from self._tables(part, self._blocks(part, constants, n_rows))
        self._finished.add(part)
        if len(self._finished) == self._n_parts:
            self._filter.check_matched()
            while self._shared.partings:
                self._shared.partings.pop().warn()

    def _tables(self, part: Part, blocks: Iterator[Block]) -> Iterator[tuple[Table, Tally]]:
        request, decoder = self._shared.request, Decoder(self._shared, part)
        for cells in unit_rows.laid_out(decoder.cells(blocks), request):
            table, dropped = unit_rows.valid_rows(
                cells, request, self._shared.roles, isinstance(part, Frame), self._are_modes
            )
            part.check_unchanged()
            if table.n_rows:
                self._check_kinds(table, part.label)
            malformed, decoder.n_malformed = decoder.n_malformed, 0
            state = "failed" if request.all_failed else "unknown"
            yield table, dropped.plus(Tally(malformed, **{state: malformed}))

    def _blocks(self, part: Part, constants: dict[str, str], n_rows: int) -> Iterator[Block]:
        """With the columns that the part's folders name."""
        request, names = self._shared.request, [name for name in self._names if name not in constants]
        wanted = WantedColumns(names, others=request.layout == "nevada", ragged=request.layout is not None)
        labels = [label for values in self._filter.wanted.values() for label in values]
        options = {"sheet": request.sheet, "delimiter": request.delimiter, "encoding": request.encoding}
        for block in blocks_of(part, wanted, n_rows, labels, **options):
            block.columns.update({name: arrow.repeated(value, len(block.numbers)) for name, value in constants.items()})
            yield block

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
