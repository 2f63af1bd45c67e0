"""Pickled fits may name their classes by this module, so it must stay."""

from relsub_jax._results.estimates import Maximum, Subsample
from relsub_jax._results.fit import Fit

__all__ = ["Fit", "Maximum", "Subsample"]
