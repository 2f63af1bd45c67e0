"""Turn the user's distribution into a model for the engine, and its estimate back into a law."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from relsub_jax._families import parameters
from relsub_jax._families.base import Family
from relsub_jax._model import coding
from relsub_jax._model.coding import Coding
from relsub_jax._model.model import Form, Model
from relsub_jax._model.regression import AbstractRegression, Distribution, baseline_of, with_baseline
from relsub_jax._model.shape_by import MOST_LEVELS, with_levels
from relsub_jax._runtime.arrays import Array, is_traced, namespace
from relsub_jax._runtime.devices import on_cpu
from relsub_jax._runtime.errors import DataError


class Start(NamedTuple):
    """A user's starting values, on the working scale, with a place for every parameter."""

    given: Bool[Array, " parameters"]
    values: Float[Array, " parameters"]


class Problem(NamedTuple):
    distribution: Distribution
    coding: Coding
    model: Model

    @property
    def all_names(self) -> list[str]:
        return [*self.model.form.family.names, *coding.terms(self.coding)]

    @property
    def names(self) -> list[str]:
        """Of the free parameters."""
        return [name for name, free in zip(self.all_names, self.model.form.free, strict=True) if free]

    def natural(self, working: Array) -> dict[str, float]:
        triples = zip(self.names, self.model.form.kinds, working, strict=True)
        return {name: float(parameters.to_natural(kind, value)) for name, kind, value in triples}

    def law(self, params: Mapping[str, float], origin: Array | None) -> Distribution:
        """The distribution with its free parameters filled in."""
        given, baseline = self.distribution, baseline_of(self.distribution)
        baseline = baseline._family.build([params.get(name, value) for name, value in baseline._given.items()])
        if not isinstance(given, AbstractRegression):
            return baseline
        assert origin is not None
        values = given.coefficients | dict(params)
        return with_baseline(
            given,
            baseline,
            coefficients={name: values[name] for name in self.all_names if name not in baseline._family.names},
            reference=self.reference,
            origin=coding.raw_origin(self.coding, origin),
        )

    @property
    def reference(self) -> dict[str, str]:
        return {c.name: c.levels[0] for c in self.coding if c.levels is not None and not c.sets_shape}

    def start(self, values: Mapping[str, float] | None) -> Start | None:
        if values is None:
            return None
        if not isinstance(values, Mapping):
            raise DataError(f"`start` must map parameters to values, with names from {self.names}.")
        working: dict[str, Array] = dict.fromkeys(self.all_names, np.zeros(()))
        for name, value in values.items():
            if name not in self.names:
                raise DataError(f"`start` names {name!r}, which is not estimated. Choose from {self.names}.")
            kind = self.model.form.kinds[self.names.index(name)]
            parameters.check_value(name, kind, np.nan if value is None else value)
            working[name] = parameters.to_working(kind, _as_float64(value))
            if not is_traced(value) and not np.isfinite(working[name]):
                raise DataError(
                    f"`{name}` cannot start at {value:g}, the edge of its range. Start it inside, or hold it fixed."
                )
        given = np.array([name in values for name in working])
        return Start(given, namespace(working).stack(list(working.values()))) if values else None


def _as_float64(value: Any) -> Float[Array, ""]:
    return value.astype(float) if is_traced(value) else np.asarray(value, float)


def conditioned(form: Form) -> Form:
    """The form in the solver's coordinates. Covariates are centred where that only reparameterises the model."""
    family, free = form.family, form.free[: form.n_base]
    timed = [is_free for is_free, kind in zip(free, family.kinds, strict=True) if kind in parameters.WITH_UNIT]
    if form.link == "PH":
        moved = family.times_hazard(list(np.zeros(len(free))), np.ones(()))
        centred = moved is not None and all(is_free for is_free, change in zip(free, moved, strict=True) if change)
    else:
        centred = form.link == "AFT" and bool(timed) and all(timed) and family.can_stretch
    return replace(form, conditioned=True, centred=centred)


def pose(
    distribution: Distribution, labels: Mapping[str, Iterable[str] | None], shape_levels: tuple[str, ...] = ()
) -> Problem:
    """The problem of fitting a distribution to data whose covariates have these labels, or None for a number."""
    family, scheme, link, origin = baseline_of(distribution)._family, Coding(), None, None
    if isinstance(distribution, AbstractRegression):
        scheme = distribution._completed(coding.coding_of_data(labels, distribution.reference), shape_levels)
        family, link = with_levels(family, shape_levels) if shape_levels else family, distribution._link
        _check_terms(distribution, family, scheme)
        origin = coding.origins(scheme, distribution.origin)
    terms, known = coding.terms(scheme), distribution._given
    values, kinds = [*map(known.get, (*family.names, *terms))], [*family.kinds, *["real"] * len(terms)]
    free = tuple(value is None for value in values)
    if not any(free):
        raise DataError(f"{distribution!r} has nothing to estimate. Leave a parameter out, or use log_likelihood.")
    given = [0.0 if v is None else parameters.to_working(k, _as_float64(v)) for k, v in zip(kinds, values, strict=True)]
    form = conditioned(Form(family, free, link, coding.widths(scheme), tiled=on_cpu()))
    spread = None if origin is None else np.ones(len(origin))
    return Problem(
        distribution, scheme, Model(form, namespace(given).array(given), np.zeros(()), origin, origin, spread)
    )


def shape_levels(name: str, values: Sequence[str | float]) -> tuple[str, ...]:
    """From the distinct values of the covariate that sets the shape."""
    if len(values) > MOST_LEVELS:
        raise DataError(
            f"`shape_by` allows {MOST_LEVELS} levels, and {name!r} has more. Give it fewer, or use fit_groups."
        )
    return tuple(value if isinstance(value, str) else f"{value:.15g}" for value in values)


def _check_terms(distribution: AbstractRegression, family: Family, scheme: Coding) -> None:
    terms = coding.terms(scheme)
    if clashes := [term for term in terms if term in (*family.names, *distribution.baseline._family.names)]:
        raise DataError(f"Covariate {clashes[0]!r} has the name of a parameter of {family.cls.__name__}. Rename it.")
    if lone := [c.name for c in scheme if c.levels is not None and len(c.levels) == 1]:
        raise DataError(f"The covariates {lone} are constant: each has a single level. Leave them out.")
    known = [*(name for name in family.names if name not in distribution.baseline._family.names), *terms]
    if unknown := [name for name in distribution.coefficients if name not in known]:
        raise DataError(f"The data give no coefficient {unknown[0]!r}. Choose from {known}.")
    numeric = [covariate.name for covariate in scheme if covariate.levels is None]
    if unknown := [name for name in distribution.origin if name not in numeric]:
        raise DataError(f"`origin` names {unknown[0]!r}, which is not among the numeric covariates {numeric}.")


def at_law(law: Distribution, free: list[str] | None = None) -> tuple[Model, Array, Coding]:
    """A model in plain working coordinates, and the law's place in it. By default every parameter is free."""
    baseline_of(law)
    family, values, origin = law._family, law._working(traced=is_traced(law)), None
    xp = namespace(values)
    scheme: Coding = ()
    link = law._link if isinstance(law, AbstractRegression) else None
    if isinstance(law, AbstractRegression):
        scheme = law._coding
        values += [xp.asarray(law.coefficients[term], dtype=float) for term in coding.terms(scheme)]
        origin = coding.origins(scheme, law.origin)
    names = [*family.names, *coding.terms(scheme)]
    estimated = tuple(free is None or name in free for name in names)
    form = Form(family, estimated, link, coding.widths(scheme), conditioned=False, tiled=on_cpu())
    working = xp.stack(values)
    # Any age at which the law is tame will do as the stand-in for masked ages.
    powers = {kind: power for kind, power in parameters.TIME_POWER.items() if kind != "threshold"}
    ages = [powers[kind] * value for kind, value in zip(family.kinds, values, strict=False) if kind in powers]
    anchor = xp.stack(ages).min() if ages else np.zeros(())
    given = xp.where(np.array(form.free), 0.0, working)
    return (
        Model(form, given, anchor, origin, origin, None if origin is None else origin**0),
        working[form.positions],
        scheme,
    )
