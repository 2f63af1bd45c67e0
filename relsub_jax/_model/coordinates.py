"""The model as a function of `theta`, the vector that the solver moves.

A parameter has three scales:

- Its *natural* value is what users see.
- Its *working* value is the logarithm or logit of that, which has no limits. Intervals are formed there.
- Its *coordinate* in `theta` is the working value made well-conditioned. Ages are measured from a typical age, the
  baseline is taken at the centre of the covariates, and each location is multiplied by the slope in
  ``z = slope * (log(age) - location)``.

  For a Weibull, the coordinates are ``log(shape)`` and ``shape * (log(scale) - anchor)``, where the *anchor* is the
  typical log age.

With heavy censoring, the log-likelihood has a long curved ridge in the working values, and is nearly quadratic in these
coordinates. They also make the fit the same in any unit of time, and wherever a covariate has its zero.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from relsub_jax._families.family import Family, Working
from relsub_jax._families.traits import Traits
from relsub_jax._model.bordered import SplitJacobian
from relsub_jax._model.design_blocks import DesignBlock
from relsub_jax._model.design_matrix import DesignMatrix, design_matrix, is_written
from relsub_jax._model.links import Link, UnitLaws
from relsub_jax._runtime.arrays import Array, complex_step_jacobian, namespace
from relsub_jax._runtime.devices import on_cpu

Solver = Literal["newton", "lbfgs"]

_TILE = 4096
_MIXTURE_TILE = 512
"""A mixture's derivatives have many more intermediate arrays, which must all stay in a CPU's cache.

Both lengths were chosen by trial.
"""
_GREATEST_LOGARITHM = 700.0
_GREATEST_REAL = 1e9
"""A coordinate beyond these has diverged. The first is a little short of where `exp` overflows, at about 709."""


class LevelShift(NamedTuple):
    """For one level of `shape_by`, the positions of its coefficient and of its shape parameter."""

    coefficient: int
    shape: int


class Centring(NamedTuple):
    """How the baseline is moved between the covariates' origin and their centre, without changing the model.

    Usually the family's parameters absorb the whole shift. Under `PH` with `shape_by`, moving the scale multiplies each
    level's hazard by a different factor. The scale then absorbs the shift for the reference level, and each other
    level's own coefficient takes up what is left.
    """

    reference_level: int = 0
    """The position of the reference level among the levels of `shape_by`."""
    other_levels: tuple[LevelShift, ...] = ()


@dataclass(frozen=True)
class Form:
    """The structure of a model, without any numbers. A kernel is compiled once for each form."""

    family: Family
    free: tuple[bool, ...]
    """For each of the family's parameters and then each coefficient, whether it is estimated."""
    link: Link | None = None
    blocks: tuple[DesignBlock, ...] = ()
    """Each term's part of the design matrix."""
    preconditioned: bool = True
    """Whether `theta` is in the solver's coordinates. If not, it holds the working values themselves."""
    centring: Centring | None = None
    """It is None if the free parameters cannot absorb a shift of the predictor, so that the origin matters."""
    tiled: bool = field(default_factory=lambda: on_cpu())
    """Whether a pass takes the rows a tile at a time, as suits a CPU, or all at once."""
    solver: Solver = "newton"
    keeps_scaling: bool = False
    """Whether the covariates' centre and spread are given, and are not to be taken from a sample."""

    @property
    def traits(self) -> Traits:
        return self.family.traits

    @property
    def n_base(self) -> int:
        """The number of the baseline's parameters, free or fixed: all but the coefficients.

        "Base" here is short for baseline, and is not `Family.base`. Under `shape_by`, every level's shape counts.
        """
        return len(self.family.parameters)

    @property
    def n_free_base(self) -> int:
        """The number of the family's parameters that are estimated. They come first in `theta`."""
        return sum(self.free[: self.n_base])

    @functools.cached_property
    def size(self) -> int:
        """The length of `theta`."""
        return sum(self.free)

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """The positions of the free parameters among all the parameters and coefficients."""
        return np.flatnonzero(self.free)

    def coordinate(self, position: int) -> int:
        """Give the place in `theta` of the free parameter at a position."""
        return sum(self.free[:position])

    @functools.cached_property
    def is_free_row(self) -> Bool[np.ndarray, " rows"]:
        """For each row of the design matrix, whether its coefficient is estimated. An offset's is always 1."""
        n_offsets = sum(block.is_offset for block in self.blocks)
        return np.array([*self.free[self.n_base :], *[False] * n_offsets], bool)

    @functools.cached_property
    def border(self) -> Int[np.ndarray, " border"]:
        """The places in `theta` of all but the coefficients of labels with many levels."""
        is_in_border = np.concatenate([np.ones(self.n_free_base, bool), is_written(self.blocks)[self.is_free_row]])
        return np.flatnonzero(is_in_border)

    @functools.cached_property
    def mixed_rows(self) -> Int[np.ndarray, " mixed"]:
        """The rows of the design matrix that `Model.mixing` combines. There are none unless a product has a number."""
        has_product = any(block.numbers and len(block.numbers) + len(block.labels) > 1 for block in self.blocks)
        return np.flatnonzero(is_written(self.blocks) & self.is_free_row & has_product)

    @property
    def mixed_coordinates(self) -> Int[np.ndarray, " mixed"]:
        """The places in `theta` of the coefficients of the `mixed_rows`, if there are any such rows."""
        return self.border[self.n_free_base :]

    @property
    def has_many_levels(self) -> bool:
        """Whether coefficients are estimated for a label with many levels. The information is then `Bordered`."""
        return len(self.border) < self.size

    @property
    def keeps_locations_plain(self) -> bool:
        """Whether a location's coordinate is not multiplied by its slope.

        With many levels the baseline is the reference level's, which has few of the rows. So the likelihood has a long
        ridge, along which the baseline moves one way and all other levels' coefficients the other. If they are shifts
        of log age, that ridge is straight only while the location is one too.
        """
        return self.has_many_levels and self.link is not None and self.link.stretches_time

    @functools.cached_property
    def kinds(self) -> tuple[str, ...]:
        """The kind of each free parameter."""
        of_family = [self.family.kinds[position] for position in self.positions[: self.n_free_base]]
        return (*of_family, *["real"] * (self.size - self.n_free_base))

    @property
    def has_ceiling(self) -> bool:
        """Whether a threshold's coordinate is ``logit(threshold / age of the first failure)``."""
        return self.preconditioned and "threshold" in self.kinds and not self.has_per_unit_threshold

    @property
    def has_per_unit_threshold(self) -> bool:
        """Whether covariates scale the threshold, as under `AFT`, so that the first failure need not bound it."""
        return self.link is not None and self.link.stretches_time and self.traits.threshold is not None

    @property
    def tile(self) -> int | None:
        """The number of rows that a pass takes at a time, or None if it takes them all at once."""
        if not self.tiled:
            return None
        return _TILE if self.traits.mixture is None else _MIXTURE_TILE

    @property
    def limits(self) -> np.ndarray:
        """How far each coordinate may go before the solver counts as having diverged (`Status.RAN_OFF`)."""
        limits = np.array([_GREATEST_REAL if kind == "real" else _GREATEST_LOGARITHM for kind in self.kinds])
        for shape, limit in self.traits.shape_limits.items():
            free_shapes = [position for position in self.family.positions(shape) if self.free[position]]
            limits[[self.coordinate(position) for position in free_shapes]] = limit
        return limits


class LinearPredictor(NamedTuple):
    """The linear predictor of some data rows. Both fields are None if there are no covariates."""

    eta: Float[Array, " n"] | None
    design: DesignMatrix | None
    """The gradient of `eta` by the coordinates of the free coefficients."""


class _Rescaling(NamedTuple):
    """The conditioning of a parameter with a unit of time: ``coordinate = (working - offset) * gain``."""

    position: int
    offset: Array | float
    gain: Array | float


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A form, with the numbers that turn `theta` into each unit's law. Its methods work in NumPy and in JAX."""

    form: Form = field(metadata={"static": True})
    given: Float[Array, " parameters"]
    """The working value of each fixed parameter and coefficient, and 0 for a free one."""
    anchor: Float[Array, ""]
    """A typical log age, which also stands in for ages that are masked out."""
    origin: Float[Array, " rows"] | None = None
    """The point of the design at which the reported baseline holds: a value for each row of the design matrix."""
    centre: Float[Array, " rows"] | None = None
    """The point of the design at which the solver takes the baseline."""
    spread: Float[Array, " rows"] | None = None
    """The number by which the solver divides each row of the design matrix."""
    ceiling: Float[Array, ""] | None = None
    """The log age of the first failure, which a threshold stays below."""
    mixing: Float[Array, "mixed mixed"] | None = None
    """The matrix by which the solver multiplies the form's `mixed_rows`, after their centre and spread are taken out.

    A product such as ``lot:year`` is nearly a multiple of ``lot``, so the solver takes only what is new in it.
    """

    def laws(self, theta: Float[Array, " p"], covariates: tuple[Array, ...]) -> UnitLaws:
        """Give the law of each unit, from the codes of its covariates."""
        return self.laws_at(self.baseline(theta), self.linear_predictor(theta, covariates).eta, covariates)

    def laws_at(self, baseline: Working, eta: Array | None, covariates: tuple[Array, ...]) -> UnitLaws:
        """Give the law of each unit from the baseline and `eta`, for kernels that differentiate by each separately."""
        return UnitLaws.of(self.form.family, baseline, self.form.link, eta, self.shape_level(covariates))

    def shape_level(self, covariates: tuple[Array, ...]) -> Array | None:
        """Give each unit's level of the covariate that sets the shape, or None if all units have one shape."""
        family = self.form.family
        # A family is its own `base` unless `shape_by` wraps it. The covariate of `shape_by` is always the last.
        return None if family.base is family else covariates[-1]

    def baseline(self, theta: Float[Array, " p"] | list[Array]) -> list[Array]:
        """Give the family's working parameters at the centre of the covariates. A coordinate may be an array."""
        form = self.form
        working = [theta[form.coordinate(i)] if form.free[i] else self.given[i] for i in range(form.n_base)]
        for position, offset, gain in self._rescalings(working):
            working[position] = working[position] / gain + offset
        if self.ceiling is not None:
            # The threshold is the first failure's age times the logistic function of its coordinate.
            xp = namespace(theta)
            position = form.family.kinds.index("threshold")
            working[position] = self.ceiling - xp.log1p(xp.exp(-working[position]))
        return working

    def coefficients(self, theta: Float[Array, " p"]) -> Array:
        """Give all the coefficients, free and fixed, per unit of each covariate as the user gave it."""
        if self.mixing is not None:
            theta = _mixed(theta, self.form.mixed_coordinates, self.mixing.T)
        return self._unscaled(theta)

    def _unscaled(self, theta: Float[Array, " p"]) -> Array:
        """Divide the free coefficients' coordinates by their spreads, and put the fixed coefficients among them."""
        form = self.form
        assert self.spread is not None
        n_coefficients = len(form.free) - form.n_base
        is_free = form.is_free_row[:n_coefficients]
        estimated = theta[form.n_free_base :]
        if not is_free.all():
            # A fixed coefficient takes the 0 that is put in front of the free ones.
            xp = namespace(theta)
            estimated = xp.concatenate([xp.zeros(1), estimated])[np.cumsum(is_free) * is_free]
        return estimated / self.spread[:n_coefficients] + self.given[form.n_base :]

    def _with_offsets(self, coefficients: Array) -> Float[Array, " rows"]:
        """Give the factor of each row of the design matrix: its coefficient, or 1 for an offset."""
        n_offsets = len(self.form.is_free_row) - len(coefficients)
        return namespace(coefficients).concatenate([coefficients, np.ones(n_offsets)]) if n_offsets else coefficients

    def design(self, covariates: tuple[Array, ...]) -> DesignMatrix:
        """Give the whole design matrix as the solver takes it: measured from the centre, scaled and mixed."""
        form = self.form
        assert self.centre is not None and self.spread is not None
        design = design_matrix(form.blocks, covariates).standardised(self.centre, self.spread)
        if self.mixing is None:
            return design
        places = np.flatnonzero(form.is_free_row[design.written_rows])
        return replace(design, written=_mixed(design.written, places, self.mixing))

    def free_design(self, covariates: tuple[Array, ...]) -> DesignMatrix:
        """Give the gradient of each data row's linear predictor by the coordinates of the free coefficients."""
        return self.design(covariates).only(self.form.is_free_row)

    def linear_predictor(self, theta: Float[Array, " p"], covariates: tuple[Array, ...]) -> LinearPredictor:
        """Give each data row's linear predictor, measured from the centre of the covariates."""
        form = self.form
        if form.link is None:
            return LinearPredictor(None, None)
        assert self.spread is not None
        design = self.design(covariates)
        eta = design.times(self._with_offsets(self._unscaled(theta)) * self.spread)
        return LinearPredictor(eta, design.only(form.is_free_row))

    def working(self, theta: Float[Array, " p"]) -> Array:
        """Give the working values of the free parameters as they are reported, with the baseline at the origin."""
        form = self.form
        xp = namespace(self, theta)
        if form.link is None:
            return xp.stack(self.baseline(theta))[form.positions]
        baseline, coefficients = self._moved(self.baseline(theta), self.coefficients(theta), self.centre, self.origin)
        return xp.concatenate([xp.stack(baseline), coefficients])[form.positions]

    def coordinates(self, values: Array) -> Array:
        """Give `theta` from the working values of all parameters. This is the inverse of `working`.

        The values of the fixed parameters are ignored.
        """
        form = self.form
        xp = namespace(self, values)
        values = xp.where(np.array(form.free), values, self.given)
        baseline = list(values[: form.n_base])
        coefficients = values[form.n_base :]
        if self.spread is not None:
            baseline, coefficients = self._moved(baseline, coefficients, self.origin, self.centre)
            coefficients = coefficients * self.spread[: len(coefficients)]
        for position, offset, gain in self._rescalings(baseline):
            baseline[position] = (baseline[position] - offset) * gain
        if self.ceiling is not None:
            position = form.family.kinds.index("threshold")
            # A start at or above the first failure is moved to just below it.
            room = xp.maximum(self.ceiling - baseline[position], 1e-7)
            baseline[position] = -xp.log(xp.expm1(room))
        theta = xp.concatenate([xp.stack(baseline), coefficients])[form.positions]
        return theta if self.mixing is None else _mixed(theta, form.mixed_coordinates, xp.linalg.inv(self.mixing.T))

    def jacobian(self, theta: Float[Array, " p"]) -> Array:
        """Give the derivatives of `working` by `theta`, with a row for each working value."""
        if namespace(self, theta) is jnp:
            return jax.jacfwd(self.working)(theta)
        return self.jacobian_parts(theta).written_out()

    def jacobian_parts(self, theta: Float[Array, " p"]) -> SplitJacobian:
        """Give `jacobian` on the host, in a form that is cheap however many levels there are."""
        form = self.form

        def working_border(point: Array) -> Array:
            whole = np.array(theta, complex)
            whole[form.border] = point
            return self.working(whole)[form.border]

        slopes = np.ones(form.size)
        if self.spread is not None:
            slopes[form.n_free_base :] = 1 / self.spread[form.is_free_row]
        slopes[form.border] = 1.0
        return SplitJacobian(form.border, complex_step_jacobian(working_border, theta[form.border]), slopes)

    def _rescalings(self, working: Working) -> list[_Rescaling]:
        """Say how each free parameter with a unit of time is conditioned. The shapes are read from `working`."""
        form = self.form
        if not form.preconditioned:
            return []
        family = form.family
        rescalings = []
        for position in family.timed_positions:
            kind = family.kinds[position]
            follows_ceiling = kind == "threshold" and self.ceiling is not None
            if not form.free[position] or follows_ceiling:
                continue
            if kind == "growth":
                # The coordinate is the growth within one typical age.
                rescalings.append(_Rescaling(position, 0.0, namespace(self).exp(self.anchor)))
                continue
            pair = family.location_scale_at(position)
            gain = 1.0 if pair is None or form.keeps_locations_plain else family.slope(working, pair)
            rescalings.append(_Rescaling(position, family.time_powers[position] * self.anchor, gain))
        return rescalings

    def _moved(
        self, baseline: Working, coefficients: Array, here: Array | None, there: Array | None
    ) -> tuple[list[Array], Array]:
        """Restate the same model with its baseline at another point of the design. See `Centring`."""
        form = self.form
        if form.centring is None:
            return list(baseline), coefficients
        assert form.link is not None and here is not None and there is not None
        shift = self._with_offsets(coefficients) @ (there - here)
        if not form.centring.other_levels:
            return list(form.link.absorb(form.family, baseline, shift)), coefficients

        family = form.family
        (pair,) = form.traits.location_scales
        of_reference = family.at_level(baseline, np.array(form.centring.reference_level))
        location = family.base.position(pair.location)
        moved = list(baseline)
        moved[family.position(pair.location)] = form.link.absorb(family.base, of_reference, shift)[location]
        # Moving the scale has multiplied each level's hazard by exp(shift * slope_ratio). For a Weibull, the ratio is
        # the level's shape over the reference level's. The level's coefficient makes up the rest of exp(shift).
        xp = namespace(baseline, coefficients)
        for coefficient, shape in form.centring.other_levels:
            slope_ratio = xp.exp(pair.power * baseline[shape]) / family.base.slope(of_reference, pair)
            is_own = np.arange(len(coefficients)) == coefficient
            coefficients = coefficients + is_own * shift * (1 - slope_ratio)
        return moved, coefficients


def _mixed(values: Array, places: Int[np.ndarray, " mixed"], matrix: Float[Array, "mixed mixed"]) -> Array:
    """Multiply some of a vector's elements, or of a matrix's rows, by a matrix. The others stay as they are."""
    if len(places) == len(values):
        return matrix @ values
    order = np.arange(len(values))
    order[places] = len(values) + np.arange(len(places))
    return namespace(values, matrix).concatenate([values, matrix @ values[places]])[order]
