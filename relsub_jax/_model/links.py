"""Links: what the linear predictor ``eta = x . coefficients`` acts on.

This is the only place that says how covariates change a law. The likelihood, predictions, forecasts, checks and plots
all come here, through `UnitLaws`. To add a link, subclass `Link`, and give it a public class beside `AFT` and `PH`.

Under some links a unit's law is again a member of the baseline's family, with other parameters. The family is then said
to *absorb* the predictor. For example, a Weibull under `AFT` has the scale ``scale * exp(eta)``. Moving a covariate's
origin then changes only the baseline's parameters, and not the model.
"""

import abc
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp

from relsub_jax._families.family import Family, Working
from relsub_jax._runtime.arrays import Array


@dataclass(frozen=True)
class Link(abc.ABC):
    """A way in which a linear predictor changes the baseline law."""

    name: ClassVar[str]
    """The name in saved fits."""
    multiplies: ClassVar[str]
    """What ``exp(eta)`` multiplies, in the words of a summary."""
    stretches_time: ClassVar[bool]
    """Whether every age of a unit's life is the baseline's times ``exp(eta)``."""

    @abc.abstractmethod
    def hazards(self, family: Family, working: Working, eta: Array, log_t: Array) -> tuple[Array, Array]:
        """Give a unit's cumulative hazard and log hazard."""

    @abc.abstractmethod
    def cumulative(self, family: Family, working: Working, eta: Array, log_t: Array) -> Array:
        """Give a unit's cumulative hazard alone, which costs less."""

    @abc.abstractmethod
    def absorbing_positions(self, family: Family) -> list[int]:
        """Give the positions of the parameters that absorb the predictor. There are none if the family cannot."""

    @abc.abstractmethod
    def absorb(self, family: Family, working: Working, eta: Array) -> Working:
        """Give the member of the family that a unit's law is, provided that the family absorbs the predictor."""


@dataclass(frozen=True)
class TimeLink(Link):
    """Accelerated failure time: ``H(t) = H0(t / exp(eta))``, and so ``h(t) = h0(t / exp(eta)) / exp(eta)``."""

    name = "AFT"
    multiplies = "life"
    stretches_time = True

    def hazards(self, family: Family, working: Working, eta: Array, log_t: Array) -> tuple[Array, Array]:
        cumulative, log_hazard = family.hazards(working, log_t - eta)
        return cumulative, log_hazard - eta

    def cumulative(self, family: Family, working: Working, eta: Array, log_t: Array) -> Array:
        return family.cumulative(working, log_t - eta)

    def absorbing_positions(self, family: Family) -> list[int]:
        return family.timed_positions if family.traits.can_stretch else []

    def absorb(self, family: Family, working: Working, eta: Array) -> Working:
        return family.stretched(working, eta)


@dataclass(frozen=True)
class HazardLink(Link):
    """Proportional hazards: ``H(t) = H0(t) * exp(eta)``, and likewise for the hazard.

    The product is avoided wherever the family absorbs the factor. With a covariate such as a year, far from its origin,
    one of the two factors overflows and the other underflows, though the unit's own law is an ordinary one.
    """

    name = "PH"
    multiplies = "the hazard"
    stretches_time = False

    def hazards(self, family: Family, working: Working, eta: Array, log_t: Array) -> tuple[Array, Array]:
        if self.absorbing_positions(family):
            return family.hazards(self.absorb(family, working, eta), log_t)
        cumulative, log_hazard = family.hazards(working, log_t)
        return cumulative * jnp.exp(eta), log_hazard + eta

    def cumulative(self, family: Family, working: Working, eta: Array, log_t: Array) -> Array:
        if self.absorbing_positions(family):
            return family.cumulative(self.absorb(family, working, eta), log_t)
        return family.cumulative(working, log_t) * jnp.exp(eta)

    def absorbing_positions(self, family: Family) -> list[int]:
        factor = family.traits.hazard_factor
        return [] if factor is None else family.positions(factor.parameter)

    def absorb(self, family: Family, working: Working, eta: Array) -> Working:
        return family.times_hazard(working, eta)


@dataclass(frozen=True)
class UnitLaws:
    """The law of each of some units: a family's parameters, and the units' linear predictors under a link."""

    family: Family
    working: Working
    """Each parameter is one number for all units, or an array with one for each."""
    link: Link | None = None
    eta: Array | None = None
    """Each unit's linear predictor. It is None, like the link, if there are no covariates."""

    @staticmethod
    def of(family: Family, working: Working, link: Link | None, eta: Array | None, level: Array | None) -> "UnitLaws":
        """Make the laws of units at these predictors, and at these levels of any covariate that sets the shape."""
        return UnitLaws(family.base, family.at_level(working, level), link, eta)

    def hazards(self, log_t: Array) -> tuple[Array, Array]:
        """Give each unit's cumulative hazard and log hazard, at its own log age."""
        if self.link is None or self.eta is None:
            return self.family.hazards(self.working, log_t)
        return self.link.hazards(self.family, self.working, self.eta, log_t)

    def cumulative(self, log_t: Array) -> Array:
        """Give each unit's cumulative hazard, at its own log age."""
        if self.link is None or self.eta is None:
            return self.family.cumulative(self.working, log_t)
        return self.link.cumulative(self.family, self.working, self.eta, log_t)

    def absorbed(self) -> "UnitLaws":
        """Give the same laws as members of the family, with no link, if they are such members.

        A member's parameters, such as a Weibull's ``scale * exp(eta)`` under `AFT`, do not depend on how the covariates
        are measured or coded.
        """
        if self.link is None or self.eta is None or not self.link.absorbing_positions(self.family):
            return self
        return UnitLaws(self.family, self.link.absorb(self.family, self.working, self.eta))

    def only(self, used: Array) -> "UnitLaws":
        """Give the baseline to the units that are not used, whose covariates may be padding that would overflow."""
        return self if self.eta is None else replace(self, eta=jnp.where(used, self.eta, 0.0))
