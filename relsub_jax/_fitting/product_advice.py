"""Word the remedies for a formula whose products have kept a fit from an estimate."""

import math

from relsub_jax._model.problem import Problem
from relsub_jax._model.terms import Number
from relsub_jax._sources.source import Source

_FAR_FROM_ZERO = 20
"""A number is far from 0 if its middle value is this many times its range."""


def advice_on_products(source: Source, problem: Problem) -> str:
    """Give the sentences to add to an error about collinear or loose coefficients. There are none without a product."""
    products = [product for product in problem.predictor.products if product.only_term is None]
    if not products:
        return ""
    # Only a column as it stands can be shifted without changing the model. A logarithm or a stress cannot.
    columns = dict.fromkeys(term.column for product in products for term in product.terms if type(term) is Number)
    for column in columns:
        ends = source.levels[column].ends
        if ends is None:
            continue
        middle = float(ends.mean())
        width = float(ends[1] - ends[0])
        if 0 < _FAR_FROM_ZERO * width < abs(middle):
            typical = round(middle, -math.floor(math.log10(width)))
            name = column if column.isidentifier() else f"`{column}`"
            return (
                f" The likely cause is that {column!r} is so far from 0 that its products nearly repeat other terms. "
                f"Write it as I({name} {'-' if typical > 0 else '+'} {abs(typical):.15g}) throughout the formula."
            )
    return (
        " An interaction needs failures at each combination of its factors. Take it out of the formula, or hold the "
        "coefficient of a combination that lacks them at 0, with coefficients= (--fix)."
    )
