"""The entry point of the ``relsub`` command, which gathers the subcommands and reports their errors.

Results go to standard output. Everything else goes to standard error, and never as a traceback.
"""

import _thread
import atexit
import gc
import sys
import threading
import warnings
from typing import Any

import click

from relsub_jax._cli.backblaze import backblaze
from relsub_jax._cli.commands import compare, fit, show
from relsub_jax._cli.compiling import cached_kernels
from relsub_jax._cli.demo import demo
from relsub_jax._cli.jax_messages import show_only_device_warnings
from relsub_jax._cli.output import keeping_data_warnings
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._runtime.importing import BEGAN
from relsub_jax._runtime.progress import status_line
from relsub_jax._version import __version__

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000
"""Python's own threshold is far lower, and would have the garbage collector run many times during one trace."""
_RESEND_SECONDS = 0.01


@click.group(commands=[fit, compare, show, backblaze, demo], context_settings={"max_content_width": 110})
@click.version_option(__version__, prog_name="relsub")
@click.pass_context
def relsub(context: click.Context) -> None:
    """Fit lifetime distributions to massive, heavily censored, left-truncated reliability data."""
    context.with_resource(keeping_data_warnings(context))


def _reduce_garbage_collection() -> None:
    """Keep the garbage collector from searching JAX's modules and traces, which live until the process ends.

    Searching them takes a fifth of a short run. Frozen objects are left out of every collection, even the one at exit.
    """
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    """Print a warning without Python's file name and line of source, which mean nothing to the command's user."""
    click.echo(f"Warning: {message}", err=True)


def _resend_lost_interrupt(unraisable: "sys.UnraisableHookArgs") -> None:
    """Send Ctrl-C again if Python had to ignore it, as when it arrives within JAX's callback for garbage collection."""
    if not isinstance(unraisable.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(unraisable)
        return
    # Sent at once, it would arrive within this hook, and be ignored too.
    timer = threading.Timer(_RESEND_SECONDS, _thread.interrupt_main)
    timer.daemon = True
    timer.start()


def main() -> None:
    """Run the command line, and turn any exception into a short message and a failing exit code."""
    _reduce_garbage_collection()
    # The progress line counts its time from the start of the imports, since the user has been waiting since then.
    status_line.origin = BEGAN
    warnings.showwarning = _show_warning
    sys.unraisablehook = _resend_lost_interrupt
    show_only_device_warnings()
    # A label that the terminal cannot encode is printed with escapes, instead of ending the run.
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
