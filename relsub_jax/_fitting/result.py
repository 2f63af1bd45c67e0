"""Pickled fits may name their classes by this module, so it must stay."""

from relsub_jax._results.fit import Fit
from relsub_jax._results.predictions import Maximum, Subsample

__all__ = ["Fit", "Maximum", "Subsample"]
