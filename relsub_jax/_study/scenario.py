"""Simulated fleets with late entry and censoring."""

import functools
import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, NamedTuple, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._data.building import build_table
from relsub_jax._data.columns import Origin, sorted_categorical
from relsub_jax._data.lifetimes import Lifetimes
from relsub_jax._data.modes import RUNNING
from relsub_jax._data.table import Table
from relsub_jax._engine.passes import rounded_up
from relsub_jax._estimators.methods import whole_number
from relsub_jax._families.curve import Curve
from relsub_jax._families.elementary import log, log1p
from relsub_jax._families.roots import invert
from relsub_jax._model.coordinates import Model
from relsub_jax._model.regression import AbstractRegression, Distribution, at_law, baseline_of
from relsub_jax._model.regression_curve import RegressionCurve
from relsub_jax._results.system_fit import Series
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.kernels import kernel
from relsub_jax._runtime.threads import parallel_map
from relsub_jax._sources.chunks import slices

_TILE = 4096
_BLOCK = 4 * _TILE
"""The units that one call of the kernel makes."""
_LAST_ENTRY, _FIRST_EXIT = 0.1, 0.2
"""As fractions of the window."""


class Mechanism(NamedTuple):
    """What turns uniform numbers into rows."""

    model: Model
    theta: Array
    log_window: Array
    truncated: Array

    def lives(self, uniforms: Array, covariates: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """Log age at exit, whether that was a failure, and log age at entry, from three uniform numbers a unit."""
        model, log_window = self.model, self.log_window
        log_entry = jnp.where(self.truncated, log_window + log(_LAST_ENTRY * uniforms[0]), -jnp.inf)
        log_exit = log_window + log(_FIRST_EXIT + (1 - _FIRST_EXIT) * uniforms[1])
        laws = model.laws(self.theta, covariates)

        def curve(age: Array) -> Any:
            return jax.jvp(laws.cumulative, (age,), (jnp.ones_like(age),))

        late = log_entry > -jnp.inf
        before = jnp.where(late, curve(jnp.where(late, log_entry, log_exit))[0], 0.0)
        # A life is drawn given survival to its entry.
        target = before - log1p(-jnp.maximum(uniforms[2], 1e-17))
        failed = ~(curve(log_exit)[0] <= target)
        lower = jnp.where(failed, jnp.maximum(log_entry, -700.0), log_exit)
        return invert(curve, target, lower, log_exit, log_exit), failed, log_entry


@kernel
def generate(mechanism: Mechanism, uniforms: Array, covariates: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """`Mechanism.lives`, a tile at a time on a CPU."""
    n = uniforms.shape[1]
    if not mechanism.model.form.tiled or n <= _TILE:
        return mechanism.lives(uniforms, covariates)
    length = rounded_up(n, _TILE)
    tiles = jax.tree.map(
        lambda c: jnp.pad(c, (0, length - n), "edge").reshape(-1, _TILE), (tuple(uniforms), covariates)
    )
    return jax.tree.map(lambda column: column.ravel()[:n], jax.lax.map(lambda tile: mechanism.lives(*tile), tiles))


@final
@dataclass(frozen=True, eq=False)
class Scenario:
    """A recipe for simulated fleets.

    Units enter observation at ages uniform on ``(0, 0.1 d)`` and leave it, unless they fail first, at ages uniform on
    ``(0.2 d, d)``. The window ``d`` is solved for the censoring rate.

    Parameters
    ----------
    law : AbstractDistribution, AFT or PH, or a dict of laws without covariates
        With every parameter given. A dict is of failure modes, which a sample's covariate "mode" names.
    n : int
        The number of units.
    censoring_rate : float
        The expected fraction of them that does not fail.
    truncated : bool
        If false, every unit is watched from age 0.
    covariates : mapping, optional
        For an `AFT` or `PH` law, a column of `n` values for each covariate. They are the same in every sample.

    Examples
    --------
    >>> from relsub_jax import Weibull
    >>> data = Scenario(Weibull(shape=2, scale=4), n=100_000, censoring_rate=0.9).sample(seed=0)
    >>> round(data.censoring_rate, 2)
    0.9
    """

    law: Distribution | Mapping[str, Distribution]
    n: int
    censoring_rate: float
    _: KW_ONLY
    truncated: bool = True
    covariates: Mapping[str, ArrayLike] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", whole_number("n", self.n, 1))
        if not isinstance(self.censoring_rate, numbers.Real) or not 0 < float(self.censoring_rate) < 1:
            raise DataError(f"`censoring_rate` must be between 0 and 1, such as 0.9, not {self.censoring_rate!r}.")
        if any(baseline_of(law) is not law for law in self._laws) and isinstance(self.law, Mapping):
            raise DataError("A scenario of several modes takes laws without covariates. Give each mode's baseline.")
        self._mechanism  # noqa: B018 - so that an impossible scenario is refused now

    def __repr__(self) -> str:
        return f"Scenario({self.law!r}, n={self.n}, censoring_rate={self.censoring_rate}, truncated={self.truncated})"

    def __getstate__(self) -> dict[str, Any]:
        """Pickle only the declared fields. The cached values hold private classes, and can be worked out again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """Restore the declared fields, and drop the cached values that older pickles hold."""
        for field in fields(self):
            object.__setattr__(self, field.name, state.get(field.name, field.default))

    @property
    def _laws(self) -> list[Distribution]:
        return list(self.law.values()) if isinstance(self.law, Mapping) else [self.law]

    @functools.cached_property
    def _columns(self) -> dict[str, Any]:
        if self.covariates is None:
            return {}
        units = {"time": np.ones(self.n), "failed": False}
        return build_table(units, self.covariates, Origin({"time": "n"}), False)[0].covariates

    def _curve(self) -> Curve:
        if isinstance(self.law, Mapping):
            return Series(tuple(baseline_of(law)._curve() for law in self._laws))
        if not isinstance(self.law, AbstractRegression):
            return self.law._curve()
        shown = np.random.default_rng(0).choice(self.n, min(self.n, 2**16), replace=False)
        blank = np.zeros(self.n)
        some = Lifetimes._from_table(Table(blank, blank > 0, None, None, None, self._columns).take(shown))
        curve = cast(RegressionCurve, self.law._curve(some.covariates))
        # The means of equal slices of the sorted predictors stand for them all.
        eta = np.asarray(curve.eta)
        parts = np.array_split(np.lexsort([eta] if curve.level is None else [eta, curve.level]), min(self.n, 512))
        level = None if curve.level is None else curve.level[[part[len(part) // 2] for part in parts], None]
        return replace(curve, eta=np.array([eta[part].mean() for part in parts])[:, None], level=level)

    @functools.cached_property
    def _mechanism(self) -> Mechanism:
        """Of the first mode, if there are several."""
        model, theta, _ = at_law(self._laws[0])
        curve, (nodes, weights) = self._curve(), np.polynomial.legendre.leggauss(48)
        nodes, weights = (nodes + 1) / 2, weights / 2
        # Squaring the entry nodes tames a hazard that is infinite at age 0.
        entries, exits = _LAST_ENTRY * nodes**2 * self.truncated, _FIRST_EXIT + (1 - _FIRST_EXIT) * nodes

        def hazard(log_window: Array) -> Array:
            before, after = (curve.cumulative(np.exp(log_window) * ages).value for ages in (entries, exits))
            middle = after[..., :1]
            log_mean = np.log(np.exp(before - middle) @ (2 * nodes * weights)) + np.log(
                np.exp(middle - after) @ weights
            )
            return -np.log(np.mean(np.exp(log_mean)))

        def with_slope(log_window: Array) -> tuple[Array, Array]:
            value = hazard(log_window)
            return value, (hazard(log_window + 1e-6) - value) / 1e-6

        target = -np.log(np.float64(self.censoring_rate))
        with np.errstate(all="ignore"):
            first = np.median(curve.log_quantile(np.array(1 - self.censoring_rate)).value)
            first = np.clip(first if np.isfinite(first) else model.anchor, -600, 600)
            log_window = invert(with_slope, target, np.array(-650.0), np.array(650.0), first)
            if not abs(hazard(log_window) / target - 1) < 1e-4:
                raise DataError(
                    f"No window of observation gives {self.law!r} a censoring rate of {self.censoring_rate}: "
                    "too few of its units fail. Raise the censoring rate."
                )
        return Mechanism(model, theta, np.array(log_window), np.array(self.truncated, bool))

    @property
    def _codes(self) -> tuple[np.ndarray, ...]:
        return at_law(self._laws[0]).predictor.encode(self._columns)

    def sample(self, seed: int = 0) -> Lifetimes:
        """One simulated fleet."""
        seed = whole_number("seed", seed, 0)
        if not isinstance(self.law, Mapping):
            (time, failed, entry), columns = self._lives(self._mechanism, seed, 0), self._columns
        else:
            mechanisms = (Mechanism(*at_law(law)[:2], *self._mechanism[2:]) for law in self._laws)
            times, failures, entries = zip(*(self._lives(m, seed, i) for i, m in enumerate(mechanisms)), strict=True)
            time, failed, entry = np.min(times, axis=0), np.any(failures, axis=0), entries[0]
            first = np.where(failed, np.argmin(times, axis=0), len(times))
            columns = self._columns | {"mode": sorted_categorical(first, [*map(str, self.law), RUNNING])}
        return Lifetimes(time, failed=failed, entry=entry if self.truncated else None, covariates=columns)

    def _lives(self, mechanism: Mechanism, seed: int, mode: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ages at exit, the flags and the entries, if this were the only mode."""
        time, failed, entry, codes = np.empty(self.n), np.empty(self.n, bool), np.empty(self.n), self._codes

        def fill(part: slice) -> None:
            uniforms = np.random.default_rng([seed, part.start]).random((3 + mode, len(time[part])))[[0, 1, -1]]
            for at in range(0, uniforms.shape[1], _BLOCK):
                # The last block repeats rows to fill its length.
                rows = np.minimum(np.arange(at, at + _BLOCK), uniforms.shape[1] - 1)
                place = part.start + rows
                lives = generate(mechanism, uniforms[:, rows], tuple(column[place] for column in codes))
                time[place], failed[place], entry[place] = np.exp(lives[0]), lives[1], np.exp(lives[2])

        parallel_map(fill, list(slices(self.n)))
        return time, failed, entry
