"""From a part's parsed cells to its valid rows: the layout, ages from dates, and the checks that all data pass."""

from collections.abc import Iterable, Iterator

import numpy as np

from relsub_jax._data.building import build_table
from relsub_jax._data.columns import Categorical, Origin
from relsub_jax._data.dropped import Tally
from relsub_jax._data.faults import Fault
from relsub_jax._data.files import dates, layouts, nevada
from relsub_jax._data.files.header import listing
from relsub_jax._data.files.layouts import UNREADABLE, ParsedRows
from relsub_jax._data.files.request import SECONDS, Request
from relsub_jax._data.table import Table
from relsub_jax._runtime.errors import DataError, DataWarning, warn

SHIPMENTS = "\0shipments"
"""Among the covariates of a Nevada chart's cells, the labels of its rows."""
RETURNS = "returns in "
"""Among their roles, what precedes the name of a column of returns."""


def laid_out(blocks: Iterable[ParsedRows], request: Request) -> Iterator[ParsedRows]:
    """Cells with a row for each unit, or set of identical units."""
    if request.layout in ("readouts", "nevada"):
        # A row of these depends on the others. They are summaries, so they are short.
        blocks = [layouts.end_to_end(all_of_them)] if (all_of_them := list(blocks)) else []
    for cells in blocks:
        if request.layout == "nevada":
            yield _chart(cells, request)
        else:
            yield cells if request.layout is None else layouts.OF_ROWS[request.layout](cells)


def _chart(cells: ParsedRows, request: Request) -> ParsedRows:
    shipments = cells.covariates.pop(SHIPMENTS)
    assert isinstance(shipments, Categorical)
    if (shipments.codes < 0).any():
        raise DataError(
            f"{cells.locate(int(shipments.codes.argmin()))} does not say when it was shipped. Fill that in."
        )
    roles = [role for role in cells.roles if role.startswith(RETURNS)]
    while len(roles) > 1 and len(cells.numbers) and np.isnan(cells.roles[roles[-1]]).all():
        name = roles.pop().removeprefix(RETURNS)
        warn(f"Column {name!r} is empty, so it is taken to lie ahead. If it had no returns, write 0.", DataWarning)
    labels, names = shipments.labels().tolist(), [role.removeprefix(RETURNS) for role in roles]
    if not names or (numbers := nevada.period_numbers(labels, names, request.date_format)) is None:
        raise DataError(
            f"The shipments {listing(labels, 3)} and the returns {listing(names, 3)} are not periods of one calendar. "
            "Write all as Jun 2010, 2010-06, Q2 2010, dates or period numbers. If the shipments' periods are not the "
            "first column, name it with time= (--time)."
        )
    returned = dict(zip(names, map(float, numbers[len(labels) :]), strict=True))
    cells = cells._replace(roles={role.removeprefix(RETURNS): column for role, column in cells.roles.items()})
    return layouts.nevada(cells, np.array(numbers[: len(labels)], float), returned)


def valid_rows(
    cells: ParsedRows, request: Request, names: dict[str, str], copy: bool, are_modes: dict[str, bool] | None = None
) -> tuple[Table, Tally]:
    """`names` has the column of each role."""
    given, found = dict(cells.roles), list[Fault]()
    if request.all_failed:
        given["failed"] = given.get("failed", np.ones(len(cells.numbers), bool))
    if "start_date" in given:
        given, found = _with_ages(given, request, Origin(names, cells.locate))
        names = names | {"time": names["end_date"]}
    elif "upper" in given and not {"failed", "censored"} & given.keys() and (given["upper"] == UNREADABLE).any():
        given["failed"] = np.where(given["upper"] == UNREADABLE, np.nan, given["upper"] < np.inf)
    if request.layout is not None:
        names = {role: name for role, name in names.items() if role in ("time", "entry")}
    origin = Origin(names, cells.locate)
    return build_table(given, cells.covariates, origin, request.drop_invalid, copy, found, are_modes)


def _with_ages(
    given: dict[str, np.ndarray], request: Request, origin: Origin
) -> tuple[dict[str, np.ndarray], list[Fault]]:
    days = {role: given.pop(role) for role in list(given) if role.endswith("_date")}
    if "entry_date" not in days and request.entry_date is not None:
        days["entry_date"] = np.full(
            len(days["end_date"]), dates.one_date(request.entry_date, "entry_date", request.date_format)
        )
    as_of = None if request.as_of is None else dates.required_date(request.as_of, "as_of", request.date_format)
    if as_of is not None:
        flag = given.pop("failed") if "failed" in given else 1 - given.pop("censored") if "censored" in given else None
        days["end_date"], given["failed"] = dates.as_things_stood(
            days["start_date"], days["end_date"], flag, as_of, origin
        )
    faults = list(dates.date_faults(days, as_of, origin))
    with np.errstate(invalid="ignore"):
        return given | dates.ages(days, SECONDS[request.unit or "days"]), faults
