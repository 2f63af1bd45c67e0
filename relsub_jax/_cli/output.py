"""Print results as text, JSON or CSV."""

import csv
import io
import json
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import click

from relsub_jax._results.storage import jsonable
from relsub_jax._results.summary import aligned, number


def inert(label: str) -> str:
    """A label that a spreadsheet will show, and not run as a formula."""
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@")) else label


def print_json(content: Any) -> None:
    click.echo(json.dumps(jsonable(content), indent=2, allow_nan=False))


def print_table(
    key: str, columns: Sequence[str], records: Mapping[Any, Mapping[str, Any]], as_json: bool, as_csv: bool
) -> None:
    """A row for each record, with its name under the heading `key`. The column of fits is left out."""
    headings = [key, *(column for column in columns if column != "fit")]
    rows = [[name, *(_or_none(record.get(column)) for column in headings[1:])] for name, record in records.items()]
    if as_json:
        print_json([dict(zip(headings, row, strict=True)) for row in rows])
    elif as_csv:
        lines = ([inert(cell) if isinstance(cell, str) else cell for cell in row] for row in (headings, *rows))
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(lines)
        _echo_whole(text.getvalue())
    else:
        cells = [[_cell(heading, value) for heading, value in zip(headings, row, strict=True)] for row in rows]
        click.echo(aligned([headings, *cells], left=(0, len(headings) - 2, len(headings) - 1)))


def _echo_whole(text: str) -> None:
    """A file or pipe whose encoding lacks some label's letters gets UTF-8, with the mark by which Excel knows it."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        if not sys.stdout.isatty():
            click.echo(text.encode("utf-8-sig", "backslashreplace"), nl=False)
            return
    click.echo(text, nl=False)


def _or_none(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value


def _cell(heading: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.2f}" if heading.removeprefix("delta_") in ("loglik", "aic", "bic") else number(value, 4)
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)
