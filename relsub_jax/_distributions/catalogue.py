"""The built-in families."""

from relsub_jax._distributions.base import AbstractDistribution
from relsub_jax._distributions.families import Exponential, Gamma, LogLogistic, LogNormal, Weibull
from relsub_jax._distributions.mixtures import GLFP, LFP

FAMILIES: tuple[type[AbstractDistribution], ...] = (Exponential, Weibull, LogNormal, LogLogistic, Gamma, LFP, GLFP)
