"""The errors and warnings that users meet. Each message says what is wrong, where, and what to try."""

import os
import sys
import warnings
from types import FrameType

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
    """Give a warning that points at the user's own line, however deep in the package the cause lies."""
    frame = sys._getframe()
    stack_level = 1
    while frame.f_back is not None and _is_internal(frame):
        frame = frame.f_back
        stack_level += 1
    # Wipe the status line, so that the warning is not printed over it.
    status_line.show("")
    warnings.warn(message, category, stacklevel=stack_level)


def _is_internal(frame: FrameType) -> bool:
    """Say whether a frame belongs to this package, or to `contextlib`, which wraps our decorated functions."""
    package_folder = os.path.dirname(os.path.dirname(__file__)) + os.sep
    in_package = frame.f_code.co_filename.startswith(package_folder)
    return in_package or frame.f_globals.get("__name__") == "contextlib"
