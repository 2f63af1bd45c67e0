"""One view of the results that have a fit for each group, for forecasts and plots: a table of fits, or a pooled fit."""

import sys
from typing import TYPE_CHECKING, Any, TypeAlias

from relsub_jax._results.group_table import has_too_few_for_bounds
from relsub_jax._results.pooled_fit import PooledFit
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.errors import DataError
from relsub_jax._sources.subsets import Label

if TYPE_CHECKING:
    import pandas as pd

FittedGroups: TypeAlias = "PooledFit | pd.DataFrame"
"""What a user holds after fitting groups."""
Fitted: TypeAlias = "Fit | SystemFit | FittedGroups"
"""What a user holds after any fit."""


class FitsByGroup:
    """The fit of each group, and the covariate that names the groups."""

    def __init__(
        self, by: str, fits: dict[Label, Fit | None], n_failed: dict[Label, int], new_group: Fit | None = None
    ) -> None:
        self.by = by
        self.fits = fits
        """A group has None if it has no estimate, or too few failures for one that can be used."""
        self.n_failed = n_failed
        self.new_group = new_group
        """The fit of a group that is not among these, if there is one."""
        self._labels = {label_text(label): label for label in fits}

    @property
    def are_pooled(self) -> bool:
        return any(fit is not None and fit._posterior is not None for fit in self.fits.values())

    def own_label(self, label: Label) -> Label | None:
        """Find a group among these, or return None. Its label may be a number here and text in the data."""
        return label if label in self.fits else self._labels.get(label_text(label))

    def fit_of(self, label: Label) -> Fit | None:
        """Give the fit that a group's units follow, or None if there is none."""
        own = self.own_label(label)
        return self.new_group if own is None else self.fits[own]


def label_text(label: Label) -> str:
    """Write a group's label as a file would have it, in which a whole number has no decimal point."""
    is_whole_float = isinstance(label, float) and label.is_integer()
    return str(int(label) if is_whole_float else label)


def as_fits(result: Any, caller: str) -> Fit | SystemFit | FitsByGroup:
    """Check the first argument of a forecast or a plot. `caller` names that call in a refusal."""
    if isinstance(result, Fit | SystemFit):
        return result
    if isinstance(result, PooledFit) or _is_table(result):
        return as_groups(result)
    raise TypeError(f"{caller} takes a Fit first, as the result of fit or fit_groups, not a {type(result).__name__}.")


def as_groups(result: Any) -> FitsByGroup:
    """Check an argument that must be a pooled fit or a table of groups."""
    if isinstance(result, PooledFit):
        n_failed = {label: fit.n_failed for label, fit in result.groups.items()}
        return FitsByGroup(result.by, dict(result.groups), n_failed, result.new_group)
    if not _is_table(result):
        raise TypeError(f"Expected the result of fit_groups or fit_pooled, not a {type(result).__name__}.")

    is_of_groups = {"fit", "n_failed"} <= set(result.columns) and isinstance(result.index.name, str)
    if not is_of_groups or not result.index.is_unique or result.empty:
        raise DataError(
            "Expected the table of fit_groups, or some of its rows, with its own index and all its columns. "
            "Of the table of compare, give one of the fits."
        )
    labels = result.index.tolist()
    fits = [fit if isinstance(fit, Fit) and not has_too_few_for_bounds(fit) else None for fit in result["fit"]]
    n_failed = dict(zip(labels, result["n_failed"].tolist(), strict=True))
    return FitsByGroup(result.index.name, dict(zip(labels, fits, strict=True)), n_failed)


def _is_table(result: Any) -> bool:
    # Nothing is a table unless pandas has been imported.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(result, pandas.DataFrame)
