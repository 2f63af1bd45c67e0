"""The errors and warnings that users meet. Each message says what is wrong, where, and what to try."""

import os
import sys
import warnings

from relsub_jax._runtime.progress import status_line


class DataError(ValueError):
    """The input is not valid lifetime data, or does not suit the call."""


class FitError(RuntimeError):
    """No trustworthy estimate exists, or none was found."""


class DataWarning(UserWarning):
    """Rows were left out or repaired on the way in."""


class FitWarning(UserWarning):
    """An estimate was returned, and needs care."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause lies."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    status_line.show("")
    warnings.warn(message, category, stacklevel=level)
