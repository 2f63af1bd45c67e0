"""Decide which of JAX's own log messages the command line shows."""

import logging
import os

import click
import jax

_DEVICE_LOGGER = "jax._src.xla_bridge"
"""This logger says why JAX could not use a GPU."""


class _PlainWarnings(logging.Handler):
    """Print a log record as a warning of the command's, with the message of any exception but not its traceback."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        error = record.exc_info[1] if record.exc_info else None
        click.echo(f"Warning: {message}" if error is None else f"Warning: {message}: {error}", err=True)


def show_only_device_warnings() -> None:
    """Silence JAX's log, except for why it falls back to the CPU. A user who has set JAX's logging keeps all of it."""
    user_wants_logs = "JAX_LOGGING_LEVEL" in os.environ or "JAX_LOG_COMPILES" in os.environ
    if user_wants_logs:
        return
    # On some Intel CPUs, XLA logs a false alarm about SIGILL whenever it loads compiled code.
    jax.config.update("jax_logging_level", "CRITICAL")
    logger = logging.getLogger(_DEVICE_LOGGER)
    logger.setLevel(logging.WARNING)
    logger.handlers = [_PlainWarnings()]
    logger.propagate = False
