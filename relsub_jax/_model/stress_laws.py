"""Life-stress laws. Each turns a stress into the covariate in which log life is linear."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relsub_jax._runtime.arrays import Array, namespace
from relsub_jax._runtime.errors import DataError

KELVINS_PER_EV = 11604.51812
"""One over Boltzmann's constant (CODATA 2018), so that an Arrhenius coefficient is an activation energy in eV."""


class StressLaw(NamedTuple):
    least: float
    """Stresses must be above this."""
    unit: str
    covariate: Callable[[Array], Array]
    """Of the stress above its least."""
    inverse: Callable[[Any], Any]
    meaning: str
    """Of the coefficient, in an accelerated-failure-time model."""

    def transformed(self, stress: Array) -> Array:
        """NaN where the stress is impossible."""
        xp = namespace(stress)
        return xp.where(
            stress > self.least, self.covariate(xp.where(stress > self.least, stress - self.least, 1.0)), np.nan
        )

    def checked(self, name: str, stress: np.ndarray) -> np.ndarray:
        if stress.size and not stress.min() > self.least:
            raise DataError(f"The stress {name!r} holds {stress.min():g}. Give {self.unit} above {self.least:g}.")
        return np.asarray(self.transformed(stress))

    def raw(self, covariate: float) -> float:
        return float(f"{self.inverse(covariate) + self.least:.12g}")


def _per_ev(kelvins: Array) -> Array:
    return KELVINS_PER_EV / kelvins


_ENERGY = "the activation energy in eV"
STRESS_LAWS = {
    "arrhenius": StressLaw(-273.15, "degrees Celsius", _per_ev, lambda x: KELVINS_PER_EV / x, _ENERGY),
    "arrhenius_kelvin": StressLaw(0.0, "kelvins", _per_ev, lambda x: KELVINS_PER_EV / x, _ENERGY),
    "power": StressLaw(0.0, "values", lambda stress: namespace(stress).log(stress), np.exp, "the power of the stress"),
}
