"""Print results as text, JSON or CSV."""

import json
from typing import TYPE_CHECKING, Any

import click

from relsub_jax._results.storage import jsonable
from relsub_jax._results.summary import aligned, number

if TYPE_CHECKING:
    import pandas as pd


def inert(label: str) -> str:
    """A label that a spreadsheet will show, and not run as a formula."""
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@")) else label


def print_json(content: Any) -> None:
    click.echo(json.dumps(jsonable(content), indent=2, allow_nan=False))


def print_table(table: "pd.DataFrame", as_json: bool, as_csv: bool) -> None:
    table = table.drop(columns="fit").reset_index(allow_duplicates=True).astype(object)
    table = table.where(table.notna(), None)
    headings, rows = list(map(str, table.columns)), table.to_numpy().tolist()
    if as_json:
        print_json([dict(zip(headings, row, strict=True)) for row in rows])
    elif as_csv:
        table.columns = [inert(heading) for heading in headings]
        table = table.apply(lambda column: column.map(lambda cell: inert(cell) if isinstance(cell, str) else cell))
        click.echo(table.to_csv(index=False, lineterminator="\n"), nl=False)
    else:
        cells = [[_cell(heading, value) for heading, value in zip(headings, row, strict=True)] for row in rows]
        click.echo(aligned([headings, *cells], left=(0, len(headings) - 2, len(headings) - 1)))


def _cell(heading: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.2f}" if heading.removeprefix("delta_") in ("loglik", "aic", "bic") else number(value, 4)
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)
