"""``relsub backblaze``: daily Drive Stats files to a table with one row a drive."""

import csv
import io
from pathlib import Path

import click
import numpy as np

from relsub_jax._cli.output import inert
from relsub_jax._data.backblaze.cohort import Cohort, build_cohort
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.output_files import replacing

_HEADER = ("serial_number", "model", "first_date", "last_date", "entry_hours", "exit_hours", "failed")
_PARQUET_SUFFIXES = (".parquet", ".pq")


def _as_csv(cohort: Cohort) -> bytes:
    labels = [map(inert, column) for column in (cohort.serial.to_pylist(), cohort.model.labels())]
    days = [column.astype("datetime64[D]").tolist() for column in (cohort.first_day, cohort.last_day)]
    hours = [map("{:.15g}".format, column.tolist()) for column in (cohort.entry, cohort.exit)]
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(_HEADER)
    writer.writerows(zip(*labels, *days, *hours, cohort.failed.astype(int).tolist(), strict=True))
    return stream.getvalue().encode()


def _write_parquet(cohort: Cohort, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet

    from relsub_jax._data.files.arrow import from_numpy, from_strings

    model = from_strings(cohort.model.levels).take(from_numpy(cohort.model.codes))
    days = [from_numpy(column).view(pa.date32()) for column in (cohort.first_day, cohort.last_day)]
    numbers = map(from_numpy, (cohort.entry, cohort.exit, cohort.failed.astype(np.int8)))
    pyarrow.parquet.write_table(pa.Table.from_arrays([cohort.serial, model, *days, *numbers], _HEADER), path)


@click.command()
@click.argument("source", nargs=-1, required=True)
@click.option("--model", multiple=True, metavar="NAME", help="Keep this model; may be repeated.  [default: all]")
@click.option("--start", metavar="YYYY-MM-DD", help="First day of the window.  [default: the first file]")
@click.option("--end", metavar="YYYY-MM-DD", help="Last day of the window, included.  [default: the last file]")
@click.option(
    "--output",
    "-o",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A .csv or .parquet file to write.  [default: CSV on standard output]",
)
def backblaze(
    source: tuple[str, ...], model: tuple[str, ...], start: str | None, end: str | None, output: Path | None
) -> None:
    """Turn Backblaze's Drive Stats into one row a drive.

    SOURCE is the published zip archives, folders of daily files, or daily files. Ages are in power-on hours. A report
    of the drives that were repaired or left out goes to standard error.
    """
    if output is None:
        cohort = build_cohort(source, model or None, start, end)
        click.echo(_as_csv(cohort), nl=False)
    else:
        if output.suffix.lower() not in (".csv", *_PARQUET_SUFFIXES):
            raise DataError(f"Cannot tell the format of {output}. Give --output a name that ends in .csv or .parquet.")
        if any(Path(name).resolve() == output.resolve() for name in source):
            raise DataError(f"{output} is one of the sources, and would be overwritten. Give --output another name.")
        # Entered first, so that a mistyped folder is refused before years of files are read.
        with replacing(output) as scratch:
            cohort = build_cohort(source, model or None, start, end)
            if output.suffix.lower() in _PARQUET_SUFFIXES:
                _write_parquet(cohort, scratch)
            else:
                scratch.write_bytes(_as_csv(cohort))
    click.echo(cohort.report(), err=True)
