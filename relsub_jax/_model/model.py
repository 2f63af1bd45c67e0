"""One likelihood, as a function of the vector that the solver moves.

There are three scales. Users see *natural* values. *Working* values are their logarithms or logits, on which intervals
are formed. The *solver's* coordinates are working values made well-conditioned: measured from a typical age, at the
centre of the covariates, and with each scale multiplied by its shape. For a Weibull that turns the long curved ridge
of heavily censored data into a nearly quadratic bowl, and it makes the fit the same in any unit of time.
"""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from relsub_jax._families.base import Family, Working
from relsub_jax._families.curve import Link
from relsub_jax._families.elementary import expm1, guarded_log
from relsub_jax._families.parameters import TIME_POWER
from relsub_jax._model import coding
from relsub_jax._model.rows import Rows
from relsub_jax._runtime.arrays import Array, namespace

Solver = Literal["newton", "lbfgs"]


@dataclass(frozen=True)
class Form:
    """All that a kernel is compiled for."""

    family: Family
    free: tuple[bool, ...]
    """For each of the family's parameters and then each coefficient, whether it is estimated."""
    link: Link | None = None
    widths: tuple[int | None, ...] = ()
    conditioned: bool = True
    """If not, the solver's coordinates are the working values themselves."""
    centred: bool = False
    """Whether the free parameters can absorb a shift of the linear predictor."""
    tiled: bool = True
    """Whether a pass takes the rows a tile at a time, as suits a CPU, or all at once."""
    solver: Solver = "newton"
    scaled: bool = False
    """Whether the covariates' centre and spread are given, and are not to be taken from a sample."""

    @property
    def n_base(self) -> int:
        return len(self.family.names)

    @property
    def size(self) -> int:
        return sum(self.free)

    @property
    def positions(self) -> np.ndarray:
        return np.flatnonzero(self.free)

    @property
    def n_free_base(self) -> int:
        return sum(self.free[: self.n_base])

    @property
    def kinds(self) -> tuple[str, ...]:
        """Of the free parameters."""
        kinds = self.family.kinds
        return tuple(kinds[i] if i < len(kinds) else "real" for i in self.positions)

    @property
    def several_maxima(self) -> bool:
        return self.family.cls._several_maxima

    @property
    def _frees_threshold(self) -> bool:
        return "threshold" in self.kinds

    @property
    def has_ceiling(self) -> bool:
        """Whether the solver moves a threshold as the logit of its share of the first failure's age."""
        return self.conditioned and self._frees_threshold and self.link != "AFT"

    @property
    def has_moving_threshold(self) -> bool:
        return self.link == "AFT" and "threshold" in self.family.kinds

    @property
    def tile(self) -> int | None:
        """The rows that a pass takes at a time: few enough for its intermediate arrays to stay in a CPU's cache."""
        return (512 if self.several_maxima else 4096) if self.tiled else None

    @property
    def limits(self) -> np.ndarray:
        """How far each coordinate may go before it counts as having run off."""
        shapes, pairs = self.family.log_shape_limits, zip(self.positions, self.kinds, strict=True)
        return np.array([shapes.get(position, 1e9 if kind == "real" else 700.0) for position, kind in pairs])


class Predictor(NamedTuple):
    """Each row's linear predictor, and its gradient by the free coefficients' coordinates. None without covariates."""

    eta: Float[Array, " n"] | None
    matrix: Float[Array, "coefficients n"] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    form: Form = field(metadata={"static": True})
    given: Float[Array, " parameters"]
    """The working value of each fixed parameter and coefficient, and 0 for a free one."""
    anchor: Float[Array, ""]
    """A typical log age, which also stands in for ages that are masked out."""
    origin: Float[Array, " coefficients"] | None = None
    """For each coefficient, the covariate's value at which the reported baseline holds."""
    centre: Float[Array, " coefficients"] | None = None
    spread: Float[Array, " coefficients"] | None = None
    ceiling: Float[Array, ""] | None = None
    """The log age of the first failure, which a threshold stays below."""

    def baseline(self, theta: Float[Array, " p"]) -> list[Array]:
        """The working parameters of the family, at the centre of the covariates."""
        form, coordinates = self.form, iter(range(self.form.size))
        working = [theta[next(coordinates)] if form.free[i] else self.given[i] for i in range(form.n_base)]
        for position, power, gain in self._moves(working):
            working[position] = working[position] / gain + power * self.anchor
        if self.ceiling is not None:
            xp, position = namespace(theta), form.family.kinds.index("threshold")
            working[position] = self.ceiling - xp.log1p(xp.exp(-working[position]))
        return working

    def at_levels(self, working: Working, covariates: tuple[Array, ...]) -> Working:
        """The parameters of each row, which differ only if the last covariate sets the shape."""
        return self.form.family.at_level(working, covariates[-1] if covariates else None)

    def _moves(self, working: Working) -> list[tuple[int, int, Array | float]]:
        """For each free parameter with a unit of time: its position, that unit, and the factor on its coordinate."""
        form, xp, moves = self.form, namespace(working), []
        for position, kind in enumerate(form.family.kinds):
            if not (form.conditioned and form.free[position]) or (kind == "threshold" and self.ceiling is not None):
                continue
            if kind == "growth":
                moves.append((position, 0, namespace(self).exp(self.anchor)))
            elif kind in TIME_POWER:
                shape, power = form.family.steepness.get(position, (0, 0))
                moves.append((position, TIME_POWER[kind], xp.exp(power * working[shape]) if power else 1.0))
        return moves

    def coefficients(self, theta: Float[Array, " p"]) -> Array:
        form = self.form
        assert self.spread is not None
        places = np.eye(len(form.free) - form.n_base)[:, list(form.free[form.n_base :])]
        return theta[form.n_free_base :] @ places.T / self.spread + self.given[form.n_base :]

    def _shifted(self, working: Working, eta: Array) -> Working:
        family = self.form.family
        if self.form.link == "AFT":
            return family.stretched(working, eta)
        return family.times_hazard(working, eta) or working

    def working(self, theta: Float[Array, " p"]) -> Array:
        """The working values of the free parameters, as they are reported."""
        form, xp, working = self.form, namespace(self, theta), self.baseline(theta)
        if form.link is None:
            return xp.stack(working)[form.positions]
        coefficients = self.coefficients(theta)
        if form.centred:
            working = list(self._shifted(working, coefficients @ (self.origin - self.centre)))  # type: ignore[operator]
        return xp.concatenate([xp.stack(working), coefficients])[form.positions]

    def coordinates(self, values: Array) -> Array:
        """The inverse of `working`, from values for all parameters. Those of the fixed ones are ignored."""
        form, xp = self.form, namespace(self, values)
        values = xp.where(np.array(form.free), values, self.given)
        working, coefficients = list(values[: form.n_base]), values[form.n_base :]
        if form.centred:
            working = list(self._shifted(working, coefficients @ (self.centre - self.origin)))  # type: ignore[operator]
        for position, power, gain in self._moves(working):
            working[position] = (working[position] - power * self.anchor) * gain
        if self.ceiling is not None:
            position = form.family.kinds.index("threshold")
            working[position] = -xp.log(xp.expm1(xp.maximum(self.ceiling - working[position], 1e-7)))
        scaled = coefficients if form.link is None else coefficients * self.spread
        return xp.concatenate([xp.stack(working), scaled])[form.positions]

    def jacobian(self, theta: Float[Array, " p"]) -> Array:
        """Of `working`. On the host it is taken by complex steps, which are as exact and need no compilation."""
        if namespace(self, theta) is jnp:
            return jax.jacfwd(self.working)(theta)
        return np.stack([self.working(theta + 1e-40j * step).imag * 1e40 for step in np.eye(len(theta))], axis=1)

    def predictor(self, theta: Float[Array, " p"], covariates: tuple[Array, ...]) -> Predictor:
        form = self.form
        if form.link is None:
            return Predictor(None, None)
        assert self.centre is not None and self.spread is not None
        matrix = (coding.design(form.widths, covariates) - self.centre[:, None]) * (1 / self.spread[:, None])
        eta = (self.coefficients(theta) * self.spread) @ matrix
        free = form.free[form.n_base :]
        return Predictor(eta, matrix if all(free) else matrix[np.flatnonzero(free)])

    def cumulative(self, working: Working, eta: Array | None, log_t: Array) -> Array:
        law = self.form.family.blank
        if eta is None:
            return law._cumulative(working, log_t)
        if self.form.link == "AFT":
            return law._cumulative(working, log_t - eta)
        return law._cumulative(working, log_t) * jnp.exp(eta)

    def _hazards(self, working: Working, eta: Array | None, log_t: Array) -> tuple[Array, Array]:
        law = self.form.family.blank
        if eta is None:
            return law._hazards(working, log_t)
        if self.form.link == "AFT":
            cumulative, log_hazard = law._hazards(working, log_t - eta)
            return cumulative, log_hazard - eta
        cumulative, log_hazard = law._hazards(working, log_t)
        return cumulative * jnp.exp(eta), log_hazard + eta

    def unit_loglik(self, rows: Rows, working: Working, eta: Array | None) -> Array:
        """The log-likelihood of one unit of each row: ``failed * log h(time) - H(time) + H(entry)``.

        A failure between inspections has the log of its interval's conditional probability in place of the log hazard.
        A unit that is listed only because it failed by some age is conditional on that too.
        A term that does not apply is computed at a harmless age and then masked, so no NaN reaches a derivative.
        """
        working = self.at_levels(working, rows.covariates)

        def log_chance(rise: Array, applies: Array) -> Array:
            return guarded_log(-expm1(-jnp.where(applies, jnp.minimum(rise, 700.0), 1.0)))

        def cumulative_at(log_t: Array, applies: Array) -> Array:
            return jnp.where(applies, self.cumulative(working, eta, jnp.where(applies, log_t, self.anchor)), 0.0)

        aged = rows.log_time > -jnp.inf
        cumulative, failure = self._hazards(working, eta, jnp.where(aged, rows.log_time, self.anchor))
        cumulative = jnp.where(aged, cumulative, 0.0)
        if rows.log_upper is not None:
            between = rows.failed & (rows.log_upper > rows.log_time)
            rise = cumulative_at(rows.log_upper, between) - cumulative
            failure = jnp.where(between, log_chance(rise, between), failure)
        entered = 0.0 if rows.log_entry is None else cumulative_at(rows.log_entry, rows.log_entry > -jnp.inf)
        loglik = jnp.where(rows.failed, failure, 0.0) - (cumulative - entered)
        if rows.log_limit is None:
            return loglik
        limited = rows.log_limit > -jnp.inf
        return loglik - jnp.where(limited, log_chance(cumulative_at(rows.log_limit, limited) - entered, limited), 0.0)
