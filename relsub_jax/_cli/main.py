"""The ``relsub`` command. Results go to standard output and all else to standard error, never as a traceback."""

import atexit
import gc
import sys
import warnings
from typing import Any

import click

from relsub_jax._cli.backblaze import backblaze
from relsub_jax._cli.commands import compare, fit, show
from relsub_jax._cli.compiling import cached_kernels
from relsub_jax._cli.demo import demo
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._runtime.importing import BEGAN
from relsub_jax._runtime.progress import status_line
from relsub_jax._version import __version__


@click.group(commands=[fit, compare, show, backblaze, demo], context_settings={"max_content_width": 110})
@click.version_option(__version__, prog_name="relsub")
def relsub() -> None:
    """Fit lifetime distributions to massive, heavily censored, left-truncated reliability data."""


def _spare_the_collector() -> None:
    """JAX's modules and traces live until the process ends. Searching them for garbage takes a fifth of a short run."""
    gc.freeze()
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def main() -> None:
    _spare_the_collector()
    status_line.origin = BEGAN
    warnings.showwarning = _show_warning
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with cached_kernels():
            relsub(prog_name="relsub")
    except (DataError, FitError, OSError) as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: out of memory. Stream the files with --scan.")
    except Exception as error:
        sys.exit(f"Error: {type(error).__name__}: {error}\nThis is a fault in relsub. Please report it.")
