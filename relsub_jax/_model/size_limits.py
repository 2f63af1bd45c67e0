"""The limits on the number of a regression's coefficients.

A fit's covariance matrix has an entry for each pair of parameters, which is 200 MB for 5,000 of them. The solver's work
grows only in proportion to the widest term, but with the cube of the number of all the other coefficients.
"""

from relsub_jax._model.predictor import Predictor
from relsub_jax._runtime.errors import DataError

MOST_LEVELS = 5000
"""A label, or a product of labels, may have this many levels."""
MOST_OTHER_COEFFICIENTS = 1000
"""Beside a label with many levels, all the other terms together may have this many coefficients."""
MOST_WITH_USED_LIFE = 200
"""Under cumulative exposure, each coefficient takes a pass of its own. A model with many levels may have this many."""


def check_size(predictor: Predictor) -> None:
    """Refuse a predictor with too many coefficients. This lists none of them, so it takes no time."""
    for label in predictor.labels:
        if len(label.levels) > MOST_LEVELS:
            raise DataError(
                f"{label.column!r} has {len(label.levels):,} levels, and a regression allows {MOST_LEVELS:,}. "
                f"{pooling_advice(label.column)}"
            )

    widths = {product.name: block.width for product, block in zip(predictor.products, predictor.blocks, strict=False)}
    widest = max(widths, key=widths.__getitem__)
    if widths[widest] > MOST_LEVELS:
        raise DataError(
            f"{widest!r} has {widths[widest]:,} coefficients, and a regression allows {MOST_LEVELS:,} for one term. "
            "Leave it out. Or join its labels into one column, and give that to fit_pooled as by= (--by with --pool)."
        )
    n_others = sum(widths.values()) - widths[widest]
    if n_others > MOST_OTHER_COEFFICIENTS and any(block.has_many_levels for block in predictor.blocks):
        most_levels = max(predictor.labels, key=lambda label: len(label.levels))
        raise DataError(
            f"Beside the {widths[widest]:,} coefficients of {widest!r}, the other terms have {n_others:,}, and a "
            f"regression allows {MOST_OTHER_COEFFICIENTS:,}. Leave a term out. {pooling_advice(most_levels.column)}"
        )


def check_size_with_used_life(predictor: Predictor) -> None:
    """Refuse a label with too many levels for units that carry their used life from row to row."""
    n_coefficients = len(predictor.coefficients)
    if n_coefficients > MOST_WITH_USED_LIFE and any(block.has_many_levels for block in predictor.blocks):
        raise DataError(
            f"The model has {n_coefficients:,} coefficients, and AFT allows {MOST_WITH_USED_LIFE} where covariates "
            f"change within a unit's history. Merge some levels, or use PH (--link ph), which allows {MOST_LEVELS:,}."
        )


def pooling_advice(column: str) -> str:
    """Write the advice for a label whose levels are too many, or too small, for a coefficient each."""
    return f"For levels that learn from each other, use fit_pooled(by={column!r}) (--by with --pool)."
