"""Turn the user's data and distribution into a source and a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from relsub_jax._data.lifetimes import Lifetimes
from relsub_jax._data.scan import Scan
from relsub_jax._distributions import coding, parameters
from relsub_jax._distributions.coding import Coding
from relsub_jax._distributions.regression import AbstractRegression, Distribution, baseline_of
from relsub_jax._engine.model import Form, Model
from relsub_jax._errors import DataError
from relsub_jax._flow import Array
from relsub_jax._methods.search import Start
from relsub_jax._sources.hosted import Hosted
from relsub_jax._sources.streamed import Streamed

Data: TypeAlias = Lifetimes | Scan


def check_data(data: Any) -> None:
    if not isinstance(data, Lifetimes | Scan):
        raise TypeError(f"Expected data from Lifetimes(...), read(...) or scan(...), not a {type(data).__name__}.")


def open_source(data: Data, distribution: Distribution, seed: int = 0, reserve: int = 0, call: str = "") -> Hosted:
    """`reserve` is the size of the pilot to come, and `call` what else must be the same in every process."""
    check_data(data)
    with_covariates = baseline_of(distribution) is not distribution
    if isinstance(data, Lifetimes):
        return Hosted.in_memory(data._table, with_covariates, seed)
    return Streamed(data, with_covariates, seed, reserve, f"{distribution!r} {call}")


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

    def natural(self, working: np.ndarray) -> dict[str, float]:
        triples = zip(self.names, self.model.form.kinds, working, strict=True)
        return {name: float(parameters.to_natural(kind, value)) for name, kind, value in triples}

    def law(self, params: Mapping[str, float], origin: np.ndarray | None) -> Distribution:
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
        start = Start(np.zeros(len(self.all_names), bool), np.zeros(len(self.all_names)))
        for name, value in values.items():
            if name not in self.names:
                raise DataError(f"`start` names {name!r}, which is not estimated. Choose from {self.names}.")
            kind, position = self.model.form.kinds[self.names.index(name)], self.all_names.index(name)
            parameters.check_value(name, kind, np.nan if value is None else value)
            start.given[position], start.values[position] = True, parameters.to_working(kind, float(value))
        if not np.isfinite(start.values).all():
            raise DataError("A probability cannot start at 0 or 1. Start it between them, or hold it fixed.")
        return start if values else None


def conditioned(form: Form) -> Form:
    """The form in the solver's coordinates. Covariates are centred where that only reparameterises the model."""
    family, free = form.family, form.free[: form.n_base]
    timed = [is_free for is_free, kind in zip(free, family.kinds, strict=True) if kind in parameters.TIME_POWER]
    if form.link == "PH":
        centred = free[-1] and family.blank._times_hazard([0.0] * len(free), 0.0, np) is not None
    else:
        centred = form.link == "AFT" and bool(timed) and all(timed) and family.can_stretch
    return replace(form, conditioned=True, centred=centred)


def pose(distribution: Distribution, source: Hosted) -> Problem:
    """The problem of fitting a distribution to a source. It gives the source its coding."""
    baseline = baseline_of(distribution)
    family = baseline._family
    values = [getattr(baseline, name) for name in family.names]
    free = tuple(value is None for value in values)
    given = [
        0.0 if v is None else parameters.to_working(k, float(v)) for k, v in zip(family.kinds, values, strict=True)
    ]
    if not isinstance(distribution, AbstractRegression):
        problem = Problem(distribution, (), Model(Form(family, free), np.array(given), np.float64(0)))
    else:
        found = source.found
        levels = {name: found.levels[name] if labelled else None for name, labelled in found.has_labels.items()}
        source.coding = scheme = coding.coding_of_data(levels, distribution.reference)
        terms, fixed = coding.terms(scheme), distribution.coefficients
        _check_terms(distribution, scheme)
        free += tuple(term not in fixed for term in terms)
        form = conditioned(Form(family, free, distribution._link, coding.widths(scheme)))
        origin = np.array([distribution.origin.get(term, 0.0) for term in terms])
        given += [float(fixed.get(term, 0.0)) for term in terms]
        problem = Problem(distribution, scheme, Model(form, np.array(given), np.float64(0), origin, origin, origin**0))
    if not any(free):
        raise DataError(f"{distribution!r} has nothing to estimate. Leave a parameter out, or use log_likelihood.")
    return problem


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


def at_law(law: Distribution, free: list[str] | None = None, xp: Any = np) -> tuple[Model, Array, Coding]:
    """A model in plain working coordinates, and the law's place in it. By default every parameter is free."""
    baseline = baseline_of(law)
    family, values, origin = baseline._family, baseline._working(xp), None
    scheme: Coding = ()
    link = law._link if isinstance(law, AbstractRegression) else None
    if isinstance(law, AbstractRegression):
        scheme = law._coding
        values += [xp.asarray(law.coefficients[term], dtype=float) for term in coding.terms(scheme)]
        origin = np.array([law.origin.get(term, 0.0) for term in coding.terms(scheme)])
    names = [*family.names, *coding.terms(scheme)]
    form = Form(family, tuple(free is None or name in free for name in names), link, coding.widths(scheme), False)
    working = xp.stack(values)
    # Any age at which the law is tame will do as the stand-in for masked ages.
    ages = [
        parameters.TIME_POWER[k] * w for k, w in zip(family.kinds, values, strict=False) if k in parameters.TIME_POWER
    ]
    anchor = xp.stack(ages).min() if ages else np.float64(0)
    given = xp.where(np.array(form.free), 0.0, working)
    return (
        Model(form, given, anchor, origin, origin, None if origin is None else origin**0),
        working[form.positions],
        scheme,
    )
