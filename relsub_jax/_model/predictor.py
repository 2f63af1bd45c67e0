"""The predictor: the terms of a regression, which turn the data's columns into a design matrix.

The fit and everything after it (predictions, forecasts, checks, bounds and plots) take covariates through this one
class. It is built from the data when a fit begins, or from the names of a law's coefficients. `predictor_of_names` is
the only place that reads a name such as "site[B]" back into its column and level.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from relsub_jax._data.modes import refuse_filled_blanks
from relsub_jax._data.table import Column
from relsub_jax._model.design_blocks import DesignBlock
from relsub_jax._model.stress_laws import STRESS_LAWS
from relsub_jax._model.terms import Coefficient, Label, Number, ShapeLevels, Stress, Term
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import DataError, a_few


@dataclass(frozen=True)
class Predictor:
    """The terms of a model, in order. A model without covariates has none."""

    terms: tuple[Term, ...] = ()
    """If a covariate sets the shape, its `ShapeLevels` come last."""

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the terms read, each once."""
        return list(dict.fromkeys(column for term in self.terms for column in term.columns))

    @functools.cached_property
    def coefficients(self) -> tuple[Coefficient, ...]:
        return tuple(coefficient for term in self.terms for coefficient in term.coefficients)

    @property
    def blocks(self) -> tuple[DesignBlock, ...]:
        return tuple(term.block(at) for at, term in enumerate(self.terms) if not isinstance(term, ShapeLevels))

    @property
    def numbers(self) -> dict[int, Number]:
        """The numeric terms, by their positions among all the terms."""
        return {position: term for position, term in enumerate(self.terms) if isinstance(term, Number)}

    @property
    def labels(self) -> list[Label]:
        """The terms that have a coefficient for each level."""
        return [term for term in self.terms if isinstance(term, Label) and not isinstance(term, ShapeLevels)]

    @property
    def shape_levels(self) -> ShapeLevels | None:
        """The covariate that sets the shape, if any does."""
        return next((term for term in self.terms if isinstance(term, ShapeLevels)), None)

    @property
    def reference(self) -> dict[str, str]:
        """The reference level of each covariate with labels."""
        return {term.column: term.levels[0] for term in self.labels}

    def row_of(self, term: Number) -> int:
        """Give the row of the design matrix that a numeric term fills."""
        return self.coefficients.index(term.coefficients[0])

    def encode(self, columns: Mapping[str, Column], counts: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Give each term's codes for some data rows. A data row with a count of 0 may have any label."""
        missing = [name for name in self.columns if name not in columns]
        if missing:
            raise DataError(
                f"The model needs the covariates {missing}, and was given {list(columns)}. Give a value for each. "
                "A coefficient of a level, such as 'site[B]', needs its covariate's reference= level too."
            )
        return tuple(term.encode(columns, counts) for term in self.terms)

    def design_at(self, origin: Mapping[str, float]) -> Float[np.ndarray, " coefficients"]:
        """Give the point of the design at which the baseline holds, from the user's `origin`."""
        return np.array([value for term in self.terms for value in term.design_at(origin)])

    def origin_at(self, point: Array) -> dict[str, float]:
        """Give the `origin` that a point of the design stands for. This is the inverse of `design_at`."""
        codes = {term: float(point[self.row_of(term)]) for term in self.numbers.values()}
        return {term.column: term.raw(code) for term, code in codes.items() if code}


NO_COVARIATES = Predictor()


def predictor_of_data(
    levels: Mapping[str, Iterable[str] | None],
    reference: Mapping[str, str],
    stress: Mapping[str, str],
    shape_levels: ShapeLevels | None,
) -> Predictor:
    """Build the predictor for all of the data's covariates. `levels` has each one's labels, or None for a number."""
    if not levels:
        raise DataError("The data have no covariates. Name them with covariates= (--covariates), or fit the baseline.")
    labelled = [name for name, labels in levels.items() if labels is not None]
    for name in reference:
        if name not in labelled:
            raise DataError(f"`reference` names {name!r}, which is not among the covariates with labels: {labelled}.")
    ordered: dict[str, list[str] | None] = {}
    for name, labels in levels.items():
        ordered[name] = None if labels is None else _reference_first(name, labels, reference.get(name))
    for name in labelled:
        lookalikes = [other for other in levels if other.startswith(f"{name}[")]
        if lookalikes:
            raise DataError(f"Covariate {lookalikes[0]!r} would be taken for a level of {name!r}. Rename it.")
    return _assemble(ordered, stress, shape_levels)


def _reference_first(column: str, labels: Iterable[str], reference: str | None) -> list[str]:
    """Sort a column's labels, with the reference level first. By default that is the first in sorted order."""
    ordered = sorted(labels)
    refuse_filled_blanks(column, ordered, "be a covariate")
    if reference is None:
        return ordered
    if reference not in ordered:
        raise DataError(
            f"The reference level {reference!r} of {column!r} is not in the data. Use one of {a_few(ordered)}."
        )
    return [reference, *(level for level in ordered if level != reference)]


def predictor_of_names(
    names: Sequence[str],
    reference: Mapping[str, str],
    stress: Mapping[str, str],
    shape_by: str | None,
    shape_field: str | None,
) -> Predictor:
    """Build the predictor that the names in a law's `coefficients` spell out.

    Under `shape_by`, the names include each level's shape. `shape_field` is then the family's word for it: shape or
    sigma.
    """
    shapes = shapes_among(names, reference, shape_by, shape_field)
    levels: dict[str, list[str] | None] = {}
    for name in names:
        if name in shapes:
            continue
        column, level = _coefficient_named(name, reference)
        if level is None:
            levels[column] = None
        else:
            so_far = levels.get(column) or [reference[column]]
            levels[column] = [*so_far, level]
    shape_levels = None if shape_by is None else ShapeLevels(shape_by, tuple(shapes.values()))
    return _assemble(levels, stress, shape_levels)


def shapes_among(
    names: Sequence[str], reference: Mapping[str, str], shape_by: str | None, shape_field: str | None
) -> dict[str, str]:
    """Find the names that stand for a level's shape, and give the level of each."""
    if shape_by is None or shape_field is None:
        return {}
    bracketed = {name: _level_in(name, shape_field) for name in names}
    shapes = {name: level for name, level in bracketed.items() if level is not None}
    if shape_field not in reference:
        return shapes
    # A covariate with labels is itself called "shape", so a name is a shape only if its level is one of `shape_by`.
    if shape_by in reference:
        levels = {reference[shape_by], *(_level_in(name, shape_by) for name in names)}
        return {name: level for name, level in shapes.items() if level in levels}
    return {name: level for name, level in shapes.items() if _is_number(level)}


def _coefficient_named(name: str, labelled_columns: Iterable[str]) -> Coefficient:
    """Read a coefficient's name. Brackets mark a level only after the name of a column with labels."""
    for column in labelled_columns:
        level = _level_in(name, column)
        if level is not None:
            return Coefficient(column, level)
    return Coefficient(name)


def _level_in(name: str, owner: str) -> str | None:
    """Give the level in a name of the form "owner[level]", or None if the name has another form."""
    opening = f"{owner}["
    return name[len(opening) : -1] if name.startswith(opening) and name.endswith("]") else None


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _assemble(
    levels: Mapping[str, Sequence[str] | None], stress: Mapping[str, str], shape_levels: ShapeLevels | None
) -> Predictor:
    """Choose the kind of term for each column. `levels` has its levels, the reference first, or None for a number."""
    numeric = [column for column, labels in levels.items() if labels is None]
    for column in stress:
        if column not in numeric:
            raise DataError(f"`stress` names {column!r}, which is not among the numeric covariates {numeric}.")
    terms: list[Term] = []
    for column, labels in levels.items():
        if labels is not None:
            terms.append(Label(column, tuple(labels)))
        elif column in stress:
            terms.append(Stress(column, STRESS_LAWS[stress[column]]))
        else:
            terms.append(Number(column))
    if shape_levels is not None:
        terms.append(shape_levels)
    return Predictor(tuple(terms))
