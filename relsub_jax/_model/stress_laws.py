"""Life-stress laws for accelerated tests. Each turns a stress into the covariate in which log life is linear.

Under the Arrhenius law, life is proportional to ``exp(E / (k * T))`` at the absolute temperature T, so the covariate is
``1 / (k * T)``. Under the power law it is proportional to ``stress ** n``, so the covariate is ``log(stress)``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relsub_jax._runtime.arrays import Array, namespace
from relsub_jax._runtime.errors import DataError

KELVINS_PER_EV = 11604.51812
"""One over Boltzmann's constant (CODATA 2018), so that an Arrhenius coefficient is an activation energy in eV."""


class StressLaw(NamedTuple):
    """A life-stress law: the map between a stress and its covariate, and the words that describe them."""

    least: float
    """Stresses must be above this, such as absolute zero for a temperature."""
    unit: str
    """Messages call the values of the stress by this name."""
    covariate: Callable[[Array], Array]
    """This maps the excess of a stress over `least` to the covariate."""
    inverse: Callable[[Any], Any]
    """This maps the covariate back to that excess."""
    meaning: str
    """This says what the coefficient is in an accelerated-failure-time model."""

    def transformed(self, stress: Array) -> Array:
        """Give the covariate for each stress, or NaN where the stress is impossible. The stresses may be traced."""
        xp = namespace(stress)
        is_possible = stress > self.least
        excess = xp.where(is_possible, stress - self.least, 1.0)
        return xp.where(is_possible, self.covariate(excess), np.nan)

    def checked(self, name: str, stress: np.ndarray) -> np.ndarray:
        """Give the covariate for each stress in the column `name`, and refuse an impossible stress."""
        are_all_possible = stress.size == 0 or stress.min() > self.least
        if not are_all_possible:
            raise DataError(f"The stress {name!r} holds {stress.min():g}. Give {self.unit} above {self.least:g}.")
        return np.asarray(self.transformed(stress))

    def raw(self, covariate: float) -> float:
        """Give the stress that has this covariate. It is rounded to 12 digits, so that 85 comes back as 85."""
        stress = self.inverse(covariate) + self.least
        return float(f"{stress:.12g}")


def _per_ev(kelvins: Array) -> Array:
    """Give ``1 / (k * T)`` in reciprocal eV. The function is its own inverse."""
    return KELVINS_PER_EV / kelvins


def _log(stress: Array) -> Array:
    return namespace(stress).log(stress)


_ENERGY = "the activation energy in eV"

STRESS_LAWS = {
    "arrhenius": StressLaw(least=-273.15, unit="degrees Celsius", covariate=_per_ev, inverse=_per_ev, meaning=_ENERGY),
    "arrhenius_kelvin": StressLaw(least=0.0, unit="kelvins", covariate=_per_ev, inverse=_per_ev, meaning=_ENERGY),
    "power": StressLaw(least=0.0, unit="values", covariate=_log, inverse=np.exp, meaning="the power of the stress"),
}
"""These are the laws that the argument `stress` may name."""
