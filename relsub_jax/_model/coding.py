"""How named covariates become the columns of a design matrix."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from relsub_jax._data.columns import Categorical
from relsub_jax._model.stress import STRESS_LAWS
from relsub_jax._runtime.arrays import Array, namespace
from relsub_jax._runtime.errors import DataError


class Covariate(NamedTuple):
    name: str
    levels: tuple[str, ...] | None
    """For labels, the reference level and then one level for each coefficient."""
    stress: str | None = None
    """For a number, the name of the life-stress law that transforms it."""
    sets_shape: bool = False
    """If so it comes last, and has no coefficients. Its column may be another covariate too."""

    @property
    def terms(self) -> list[str]:
        if self.sets_shape:
            return []
        return [self.name] if self.levels is None else [f"{self.name}[{level}]" for level in self.levels[1:]]

    def codes(self, column: np.ndarray | Categorical, counts: np.ndarray | None) -> np.ndarray:
        """The column as numbers, or as positions in `levels`. A row with a count of 0 may have any label."""
        if self.levels is None:
            if isinstance(column, Categorical):
                raise DataError(f"Covariate {self.name!r} holds labels, but the model has it as a number. Convert it.")
            return column if self.stress is None else STRESS_LAWS[self.stress].checked(self.name, column)
        if not isinstance(column, Categorical):
            values, codes = np.unique(column, return_inverse=True)
            column = Categorical(codes, tuple(self._spelling(value) for value in values))
        position = {level: code for code, level in enumerate(self.levels)}
        codes = np.array([position.get(level, -1) for level in column.levels], np.int32)[column.codes]
        if counts is not None:
            codes[counts == 0] = 0
        if codes.size and codes.min() < 0:
            unknown = column.levels[column.codes.ravel()[np.argmin(codes)]]
            raise DataError(f"The model has no level {unknown!r} of {self.name!r}. Use one of {list(self.levels)}.")
        return codes

    def _spelling(self, number: float) -> str:
        """The level that a number stands for: batch 7 may have been stored as "7" or as "7.0"."""
        return f"{number:.15g}" if f"{number:.15g}" in (self.levels or ()) else str(float(number))


Coding = tuple[Covariate, ...]


def terms(coding: Coding) -> list[str]:
    """The names of the coefficients."""
    return [term for covariate in coding for term in covariate.terms]


def names(coding: Coding) -> list[str]:
    """Of the columns that it takes."""
    return list(dict.fromkeys(covariate.name for covariate in coding))


def origins(coding: Coding, origin: Mapping[str, float]) -> np.ndarray:
    """For each coefficient, the value in the design matrix at which the baseline holds."""
    found = dict.fromkeys(terms(coding), 0.0)
    for covariate in coding:
        if covariate.levels is None and covariate.name in origin:
            found[covariate.name] = covariate.codes(np.array(origin[covariate.name]), None).item()
    return np.array(list(found.values()))


def raw_origin(coding: Coding, values: Iterable[float]) -> dict[str, float]:
    """The inverse of `origins`."""
    laws = {covariate.name: STRESS_LAWS[covariate.stress] for covariate in coding if covariate.stress}
    pairs = zip(terms(coding), values, strict=True)
    return {term: laws[term].raw(value) if term in laws else float(value) for term, value in pairs if value}


def coding_of_data(levels: Mapping[str, Iterable[str] | None], reference: Mapping[str, str]) -> Coding:
    """The coding for covariates with these levels (None for a number). By default the first is the reference."""
    if not levels:
        raise DataError("The data have no covariates. Name them with covariates= (--covariates), or fit the baseline.")
    coding = []
    for name in reference:
        if levels.get(name) is None:
            labelled = [name for name, found in levels.items() if found is not None]
            raise DataError(f"`reference` names {name!r}, which is not among the covariates with labels: {labelled}.")
    for name, found in levels.items():
        if found is None:
            coding.append(Covariate(name, None))
            continue
        ordered = sorted(found)
        first = reference.get(name, ordered[0])
        if first not in ordered:
            raise DataError(f"The reference level {first!r} of {name!r} is not in the data. Use one of {ordered}.")
        if lookalikes := [other for other in levels if other.startswith(f"{name}[")]:
            raise DataError(f"Covariate {lookalikes[0]!r} would be taken for a level of {name!r}. Rename it.")
        coding.append(Covariate(name, (first, *(level for level in ordered if level != first))))
    return tuple(coding)


def coding_of_terms(given: Iterable[str], reference: Mapping[str, str]) -> Coding:
    """The coding that a law's coefficients and reference levels spell out."""
    found: dict[str, list[str] | None] = {}
    for term in given:
        owner = next((name for name in reference if term.startswith(f"{name}[") and term.endswith("]")), None)
        if owner is None:
            found[term] = None
        else:
            found[owner] = [*(found.get(owner) or [reference[owner]]), term[len(owner) + 1 : -1]]
    return tuple(Covariate(name, None if levels is None else tuple(levels)) for name, levels in found.items())


def encode(
    coding: Coding, columns: Mapping[str, np.ndarray | Categorical], counts: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    if missing := [name for name in names(coding) if name not in columns]:
        raise DataError(
            f"The model needs the covariates {missing}, and was given {list(columns)}. Give a value for each. "
            "A coefficient of a level, such as 'site[B]', needs its covariate's reference= level too."
        )
    return tuple(covariate.codes(columns[covariate.name], counts) for covariate in coding)


def design(widths: Iterable[int | None], codes: Sequence[Array]) -> Float[Array, "coefficients n"]:
    """The design matrix, with a row for each coefficient. A width is a covariate's number of them, or None."""
    xp, rows = namespace(codes), []
    for width, column in zip(widths, codes, strict=True):
        rows.append(column[None] if width is None else (column[None] == xp.arange(1, width + 1)[:, None]) * 1.0)
    return xp.concatenate(rows)


def widths(coding: Coding) -> tuple[int | None, ...]:
    return tuple(None if covariate.levels is None else len(covariate.terms) for covariate in coding)
