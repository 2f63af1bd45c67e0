"""Turn the user's distribution into a model for the engine, and its estimate back into a law."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from relsub_jax._arrays import Array, is_traced, namespace
from relsub_jax._devices import on_cpu
from relsub_jax._distributions import coding, parameters
from relsub_jax._distributions.coding import Coding
from relsub_jax._distributions.regression import AbstractRegression, Distribution, baseline_of
from relsub_jax._engine.model import Form, Model
from relsub_jax._errors import DataError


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
        given, baseline, family = self.distribution, baseline_of(self.distribution), self.model.form.family
        baseline = family.build([params.get(name, getattr(baseline, name)) for name in family.names])
        if not isinstance(given, AbstractRegression):
            return baseline
        assert origin is not None
        terms = coding.terms(self.coding)
        return type(given)(
            baseline,
            {term: params[term] if term in params else given.coefficients[term] for term in terms},
            reference={name: levels[0] for name, levels in self.coding if levels is not None},
            origin={term: value for term, value in zip(terms, origin, strict=True) if value},
        )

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
                raise DataError("A probability cannot start at 0 or 1. Start it between them, or hold it fixed.")
        given = np.array([name in values for name in working])
        return Start(given, namespace(working).stack(list(working.values()))) if values else None


def _as_float64(value: Any) -> Float[Array, ""]:
    return value.astype(float) if is_traced(value) else np.asarray(value, float)


def conditioned(form: Form) -> Form:
    """The form in the solver's coordinates. Covariates are centred where that only reparameterises the model."""
    family, free = form.family, form.free[: form.n_base]
    timed = [is_free for is_free, kind in zip(free, family.kinds, strict=True) if kind in parameters.TIME_POWER]
    if form.link == "PH":
        centred = free[-1] and family.blank._times_hazard(list(np.zeros(len(free))), np.zeros(())) is not None
    else:
        centred = form.link == "AFT" and bool(timed) and all(timed) and family.can_stretch
    return replace(form, conditioned=True, centred=centred)


def pose(distribution: Distribution, labels: Mapping[str, Iterable[str] | None]) -> Problem:
    """The problem of fitting a distribution to data whose covariates have these labels, or None for a number."""
    baseline = baseline_of(distribution)
    family, scheme, link, origin = baseline._family, Coding(), None, None
    values, kinds = [getattr(baseline, name) for name in family.names], list(family.kinds)
    if isinstance(distribution, AbstractRegression):
        scheme, link = coding.coding_of_data(labels, distribution.reference), distribution._link
        _check_terms(distribution, scheme)
        terms = coding.terms(scheme)
        values += [distribution.coefficients.get(term) for term in terms]
        kinds += ["real"] * len(terms)
        origin = np.array([distribution.origin.get(term, 0.0) for term in terms])
    free = tuple(value is None for value in values)
    if not any(free):
        raise DataError(f"{distribution!r} has nothing to estimate. Leave a parameter out, or use log_likelihood.")
    given = [0.0 if v is None else parameters.to_working(k, _as_float64(v)) for k, v in zip(kinds, values, strict=True)]
    form = conditioned(Form(family, free, link, coding.widths(scheme), tiled=on_cpu()))
    spread = None if origin is None else np.ones(len(origin))
    return Problem(
        distribution, scheme, Model(form, namespace(given).array(given), np.zeros(()), origin, origin, spread)
    )


def _check_terms(distribution: AbstractRegression, scheme: Coding) -> None:
    terms, family = coding.terms(scheme), distribution.baseline._family
    if clashes := [term for term in terms if term in family.names]:
        raise DataError(f"Covariate {clashes[0]!r} has the name of a parameter of {family.cls.__name__}. Rename it.")
    if lone := [name for name, levels in scheme if levels is not None and len(levels) == 1]:
        raise DataError(f"The covariates {lone} are constant: each has a single level. Leave them out.")
    if unknown := [name for name in distribution.coefficients if name not in terms]:
        raise DataError(f"The data give no coefficient {unknown[0]!r}. Choose from {terms}.")
    numeric = [name for name, levels in scheme if levels is None]
    if unknown := [name for name in distribution.origin if name not in numeric]:
        raise DataError(f"`origin` names {unknown[0]!r}, which is not among the numeric covariates {numeric}.")


def at_law(law: Distribution, free: list[str] | None = None) -> tuple[Model, Array, Coding]:
    """A model in plain working coordinates, and the law's place in it. By default every parameter is free."""
    baseline = baseline_of(law)
    family, values, origin = baseline._family, baseline._working(traced=is_traced(law)), None
    xp = namespace(values)
    scheme: Coding = ()
    link = law._link if isinstance(law, AbstractRegression) else None
    if isinstance(law, AbstractRegression):
        scheme = law._coding
        values += [xp.asarray(law.coefficients[term], dtype=float) for term in coding.terms(scheme)]
        origin = np.array([law.origin.get(term, 0.0) for term in coding.terms(scheme)])
    names = [*family.names, *coding.terms(scheme)]
    estimated = tuple(free is None or name in free for name in names)
    form = Form(family, estimated, link, coding.widths(scheme), conditioned=False, tiled=on_cpu())
    working = xp.stack(values)
    # Any age at which the law is tame will do as the stand-in for masked ages.
    ages = [
        parameters.TIME_POWER[k] * w for k, w in zip(family.kinds, values, strict=False) if k in parameters.TIME_POWER
    ]
    anchor = xp.stack(ages).min() if ages else np.zeros(())
    given = xp.where(np.array(form.free), 0.0, working)
    return (
        Model(form, given, anchor, origin, origin, None if origin is None else origin**0),
        working[form.positions],
        scheme,
    )
