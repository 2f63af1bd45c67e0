"""The ``relsub`` command. Results go to standard output and all else to standard error, never as a traceback."""

import atexit
import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import click
import jax

from relsub_jax._cli.backblaze import backblaze
from relsub_jax._cli.commands import compare, fit, show
from relsub_jax._cli.demo import demo
from relsub_jax._errors import DataError, FitError
from relsub_jax._version import __version__


@click.group(commands=[fit, compare, show, backblaze, demo], context_settings={"max_content_width": 110})
@click.version_option(__version__, prog_name="relsub")
def relsub() -> None:
    """Fit lifetime distributions to massive, heavily censored, left-truncated reliability data."""


def _cache_compiled_code() -> None:
    """Compiling takes far longer than fitting, so one run keeps its programs for the next."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "relsub_jax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A cache that cannot be used costs time and nothing else.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _spare_the_collector() -> None:
    """JAX's modules and traces live until the process ends. Searching them for garbage takes a fifth of a short run."""
    gc.freeze()
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def main() -> None:
    _spare_the_collector()
    _cache_compiled_code()
    warnings.showwarning = _show_warning
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        relsub(prog_name="relsub")
    except (DataError, FitError, OSError) as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: out of memory. Stream the files with --scan.")
    except Exception as error:
        sys.exit(f"Error: {type(error).__name__}: {error}\nThis is a fault in relsub. Please report it.")
