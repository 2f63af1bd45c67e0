"""Fit lifetime distributions to massive, heavily censored, left-truncated reliability data."""

from relsub_jax._data.lifetimes import Lifetimes
from relsub_jax._errors import DataError, DataWarning, FitError, FitWarning
from relsub_jax._version import __version__

__all__ = ["DataError", "DataWarning", "FitError", "FitWarning", "Lifetimes", "__version__"]
