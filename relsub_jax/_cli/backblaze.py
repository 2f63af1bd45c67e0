"""The command ``relsub backblaze``, which turns daily Drive Stats files into a table with one row a drive.

The drives are followed by `_data.backblaze`, and this module writes them as CSV or Parquet. Whatever needs pyarrow is
imported on first use, so that the other commands start without it.
"""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from relsub_jax._cli.output import spreadsheet_safe
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.output_files import replacing

if TYPE_CHECKING:
    from relsub_jax._data.backblaze.cohort import Cohort

_HEADER = ("serial_number", "model", "first_date", "last_date", "entry_hours", "exit_hours", "failed")
_PARQUET_SUFFIXES = (".parquet", ".pq")


def _as_csv(cohort: "Cohort") -> bytes:
    """Write the drives as CSV text. Labels are escaped, so that a spreadsheet does not run them as formulas."""
    columns = [
        [spreadsheet_safe(serial) for serial in cohort.serial.to_pylist()],
        [spreadsheet_safe(model) for model in cohort.model.labels()],
        cohort.first_day.astype("datetime64[D]").tolist(),
        cohort.last_day.astype("datetime64[D]").tolist(),
        [f"{hours:.15g}" for hours in cohort.entry.tolist()],
        [f"{hours:.15g}" for hours in cohort.exit.tolist()],
        cohort.failed.astype(int).tolist(),
    ]
    rows = zip(*columns, strict=True)
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(_HEADER)
    writer.writerows(rows)
    return stream.getvalue().encode()


def _write_parquet(cohort: "Cohort", path: Path) -> None:
    """Write the drives to a Parquet file, with the same columns as the CSV."""
    import pyarrow as pa
    import pyarrow.parquet

    from relsub_jax._data.files.arrow import from_numpy, from_strings

    columns = [
        cohort.serial,
        from_strings(cohort.model.levels).take(from_numpy(cohort.model.codes)),
        from_numpy(cohort.first_day).view(pa.date32()),
        from_numpy(cohort.last_day).view(pa.date32()),
        from_numpy(cohort.entry),
        from_numpy(cohort.exit),
        from_numpy(cohort.failed.astype(np.int8)),
    ]
    pyarrow.parquet.write_table(pa.Table.from_arrays(columns, _HEADER), path)


def _check_output(output: Path, source: tuple[str, ...]) -> None:
    """Refuse an output file whose format is unknown, or that is one of the sources."""
    if output.suffix.lower() not in (".csv", *_PARQUET_SUFFIXES):
        raise DataError(f"Cannot tell the format of {output}. Give --output a name that ends in .csv or .parquet.")
    if any(Path(name).resolve() == output.resolve() for name in source):
        raise DataError(f"{output} is one of the sources, and would be overwritten. Give --output another name.")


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
    from relsub_jax._data.backblaze.cohort import build_cohort

    if output is None:
        cohort = build_cohort(source, model or None, start, end)
        click.echo(_as_csv(cohort), nl=False)
    else:
        _check_output(output, source)
        # The output is opened first, so that a mistyped folder is refused before years of files are read.
        with replacing(output) as scratch:
            cohort = build_cohort(source, model or None, start, end)
            if output.suffix.lower() in _PARQUET_SUFFIXES:
                _write_parquet(cohort, scratch)
            else:
                scratch.write_bytes(_as_csv(cohort))
    click.echo(cohort.report(), err=True)
