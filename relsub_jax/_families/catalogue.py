"""The built-in families, under their names on the command line."""

from relsub_jax._families.base import AbstractDistribution
from relsub_jax._families.exponential import Exponential
from relsub_jax._families.gamma import Gamma
from relsub_jax._families.generalized_gamma import GeneralizedGamma
from relsub_jax._families.gompertz import Gompertz
from relsub_jax._families.limited_failure import GLFP, LFP
from relsub_jax._families.loglogistic import LogLogistic
from relsub_jax._families.lognormal import LogNormal
from relsub_jax._families.piecewise import Piecewise
from relsub_jax._families.spline import Spline
from relsub_jax._families.weibull import Weibull
from relsub_jax._families.weibull3 import Weibull3
from relsub_jax._families.weibull_mixture import WeibullMixture

COMPARED: dict[str, type[AbstractDistribution]] = {
    family.__name__.lower(): family for family in (Exponential, Weibull, LogNormal, LogLogistic, Gamma, LFP, GLFP)
}
"""`compare` fits these families by default. Programs rely on the list, so it never grows."""

FAMILIES: dict[str, type[AbstractDistribution]] = COMPARED | {
    "weibull3": Weibull3,
    "gengamma": GeneralizedGamma,
    "gompertz": Gompertz,
    "mixture": WeibullMixture,
    "spline": Spline,
    "piecewise": Piecewise,
}
"""All the built-in families, by name."""
