"""The built-in families, under their names on the command line."""

from relsub_jax._distributions.base import AbstractDistribution
from relsub_jax._distributions.families import Exponential, Gamma, LogLogistic, LogNormal, Weibull
from relsub_jax._distributions.generalized_gamma import GeneralizedGamma
from relsub_jax._distributions.gompertz import Gompertz
from relsub_jax._distributions.mixtures import GLFP, LFP
from relsub_jax._distributions.weibull3 import Weibull3
from relsub_jax._distributions.weibull_mixture import WeibullMixture

COMPARED: dict[str, type[AbstractDistribution]] = {
    family.__name__.lower(): family for family in (Exponential, Weibull, LogNormal, LogLogistic, Gamma, LFP, GLFP)
}
"""The default of `compare`. Programs rely on it, so it never grows."""

FAMILIES: dict[str, type[AbstractDistribution]] = COMPARED | {
    "weibull3": Weibull3,
    "gengamma": GeneralizedGamma,
    "gompertz": Gompertz,
    "mixture": WeibullMixture,
}
