"""A fit in words and tables, as text and as HTML."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from relsub_jax._estimators.methods import Auto
from relsub_jax._model.regression import AbstractRegression, baseline_of
from relsub_jax._model.stress_laws import STRESS_LAWS
from relsub_jax._results.estimates import AbstractFit

TextTable = list[list[str]]
"""Rows of cells, with the headings first."""

_FEW_FAILURES = 30


def number(value: float, digits: int = 5) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e10 else f"{value:.{digits}g}"


def aligned(table: TextTable, left: Sequence[int] = (0,)) -> str:
    """A table as text, with numbers to the right. Control characters in users' labels are spelt out."""
    table = [[cell if cell.isprintable() else repr(cell)[1:-1] for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = (
        "  ".join(
            cell.ljust(w) if i in left else cell.rjust(w) for i, (cell, w) in enumerate(zip(row, widths, strict=True))
        )
        for row in table
    )
    return "\n".join(line.rstrip() for line in lines)


def title(fit: AbstractFit) -> str:
    law = fit.distribution
    name = type(baseline_of(law)).__name__
    return f"{type(law).__name__}({name})" if isinstance(law, AbstractRegression) else name


def _method_lines(fit: AbstractFit) -> list[str]:
    name = "Full(), the exact maximum-likelihood estimate" if fit._exact and not vars(fit.method) else str(fit.method)
    if bounded := isinstance(fit.method, Auto):
        way = "from a subsample and exact passes" if fit._scoring_passes else "on a digest of the data"
        lines = [f"Method: {name}, {way}"]
    else:
        lines = [f"Method: {name}" if fit._auto is None else f"Method: {fit._auto} chose {name}"]
    if fit._exact or fit.status != "regular":
        return lines
    added = np.sqrt(np.diag(fit._subsampling) / np.diag(fit._sampling)).max()
    if bounded:
        return [*lines, f"The estimate is within {added:.1g} standard errors of the exact fit"]
    passes = {0: "", 1: ", in 1 scoring pass"}.get(fit._scoring_passes, f", in {fit._scoring_passes} scoring passes")
    return [*lines, f"Subsampling added up to {added:.2g} standard errors of the exact fit{passes}"]


class Sections(NamedTuple):
    head: list[str]
    tables: list[TextTable]
    notes: list[str]


def overview(fit: AbstractFit) -> Sections:
    """What a fit shows when nothing else is asked."""
    plain = not isinstance(fit.distribution, AbstractRegression)
    lives = {"MTTF": fit.mttf(), "B10 life": fit.quantile(0.1)} if plain else {}
    head, tables, notes = sections(fit, 0.95, fit.confint(), lives)
    return Sections(head, tables, notes + [f"Warning: {message}" for message in fit.warnings])


def sections(
    fit: AbstractFit,
    level: float,
    intervals: Mapping[str, Sequence[float]],
    predictions: Mapping[str, Sequence[float]],
    about_bounds: Sequence[str] = (),
    for_few: bool = False,
) -> Sections:
    censored, drew = 1 - fit.n_failed / fit.n_units, not fit._exact and not isinstance(fit.method, Auto)
    head = [
        *([] if fit._mode is None else [f"Mode {fit._mode[1]}"]),
        f"{title(fit)} fit to {fit.n_units:,} units, {fit.n_failed:,} failed ({censored:.2%} censored)",
        *_method_lines(fit),
        f"Log-likelihood: {fit.loglik:.2f}{' (estimated from the subsample)' if drew else ''}",
    ]
    if fit._design_effect is not None:
        head.append("Standard errors: robust (sandwich)")
    if fit.status != "regular":
        head.append(f"Status: {fit.status.upper()}, not an ordinary fit")
    stderr = fit.stderr
    rows = [["parameter", "estimate", "std. error", *_bounds(level)]]
    for name, value in fit._all_values.items():
        rest = [number(stderr[name], 3), *map(number, intervals[name])] if name in stderr else ["fixed", "", ""]
        rows.append([name, number(value), *rest])
    tables, notes, law = [rows], list(about_bounds), fit.distribution
    if isinstance(law, AbstractRegression):
        notes.append(_about_covariates(law))
    if predictions:
        tables.append(prediction_table(level, predictions))
    if fit.other_maxima:
        rows = [[m.status, f"{m.loglik:.2f}", *(number(v, 4) for v in m.params.values())] for m in fit.other_maxima]
        tables.append([["other maxima", "log-likelihood", *fit.params], *rows])
    if fit.n_failed < _FEW_FAILURES and fit.status == "regular" and not for_few:
        remedy = "Use small_sample= (--small-sample) for bounds that hold." * (fit._design_effect is None)
        notes.append(f"With so few failures these bounds are too narrow. {remedy}")
    return Sections(head, tables, notes)


def _bounds(level: float) -> list[str]:
    return [f"{100 * level:g}% lower", f"{100 * level:g}% upper"]


def prediction_table(level: float, predictions: Mapping[str, Sequence[float]]) -> TextTable:
    return [["", "estimate", *_bounds(level)], *([name, *map(number, ends)] for name, ends in predictions.items())]


def _about_covariates(law: AbstractRegression) -> str:
    places = [f"{name} = {value}" for name, value in (*law.reference.items(), *law.origin.items())]
    effect = law._link.multiplies
    where = f"{', '.join(places)}, with any other covariate at 0" if places else "covariates of 0"
    text = f"The baseline holds at {where}. A unit more of a covariate multiplies {effect} by exp(coefficient)."
    for name, stress in law.stress.items():
        covariate = f"log({name})" if stress == "power" else f"1 / (k T) for the temperature {name}"
        meaning = f", so its coefficient is {STRESS_LAWS[stress].meaning}" * law._link.stretches_time
        text += f" One covariate is {covariate}{meaning}."
    return text


def as_text(content: Sections) -> str:
    head, tables, notes = content
    return "\n\n".join(["\n".join(head), *map(aligned, tables), *(textwrap.fill(note, 100) for note in notes)])


def as_html(content: Sections) -> str:
    def cells(tag: str, row: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    (first, *head), tables, notes = content
    parts = ["<p>" + "<br>".join([f"<b>{html.escape(first)}</b>", *map(html.escape, head)]) + "</p>"]
    for headings, *rows in tables:
        body = "".join(cells("td", row) for row in rows)
        parts.append(f"<table><thead>{cells('th', headings)}</thead><tbody>{body}</tbody></table>")
    parts += [f"<p>{html.escape(note)}</p>" for note in notes]
    # The classes keep a notebook from reading dollar signs in a label as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
