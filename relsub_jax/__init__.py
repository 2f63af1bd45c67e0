"""Fit lifetime distributions to massive, heavily censored, left-truncated reliability data."""

from relsub_jax._data.backblaze.cohort import read_backblaze
from relsub_jax._data.lifetimes import Lifetimes
from relsub_jax._data.read import read
from relsub_jax._data.scan import Scan, scan
from relsub_jax._errors import DataError, DataWarning, FitError, FitWarning
from relsub_jax._version import __version__

__all__ = [
    "DataError",
    "DataWarning",
    "FitError",
    "FitWarning",
    "Lifetimes",
    "Scan",
    "__version__",
    "read",
    "read_backblaze",
    "scan",
]
