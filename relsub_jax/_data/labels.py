"""Warn of labels that probably do not mean what a fit takes them to mean.

Labels are compared exactly. So "NA" is a level like any other, and "Acme" and "ACME" are two levels, or one that
`where` keeps and one that it drops. Neither is corrected, since NA may be North America and case may matter in a code.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.table import Table
from relsub_jax._runtime.errors import DataWarning, warn

_MISSING_WORDS = frozenset({"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n"})
"""Words for a missing value. "None" is left out, since it is often a true level, as of a coating."""
_SODIUM = "Na"
"""In just this letter case the label is the chemical symbol, and is not taken for a missing value."""
_MOST_LEVELS = 10_000
"""A column with more labels than this names units and not groups, and would be slow to go through."""
_LABELS_SHOWN = 4

BLANK = "(blank)"
"""The label of an empty cell in a `ColumnWithBlanks`."""


class ColumnWithBlanks(str):
    """The name of a column of labels that is read only to pick units by, so that an empty cell is no fault in it."""


def _spelling_key(label: str) -> str:
    """Reduce a label to what is left without letter case and spaces. All words for a missing value have one key."""
    if label == _SODIUM:
        return label
    # `split` takes no-break spaces for spaces, but not the zero-width one.
    key = "".join(label.casefold().replace("\u200b", "").split())
    return "na" if key in _MISSING_WORDS else key


def _means_missing(label: str) -> bool:
    return _spelling_key(label) == "na"


def _quoted(labels: Iterable[str]) -> str:
    """List a few labels. Their `repr` shows a no-break space, which would look like any other."""
    return " and ".join(repr(label) for label in sorted(labels)[:_LABELS_SHOWN])


class LabelCheck:
    """A check that collects the covariates' labels, table by table, and then warns of the doubtful ones."""

    def __init__(self) -> None:
        self._seen: dict[str, set[str]] = {}

    def observe(self, table: Table) -> None:
        """Take in the labels of one table."""
        for name, column in table.covariates.items():
            if not isinstance(column, Categorical):
                continue
            seen = self._seen.setdefault(name, set())
            if max(len(seen), len(column.levels)) > _MOST_LEVELS or seen.issuperset(column.levels):
                continue
            seen.update(_levels_in_use(column, table, seen))

    def warn(self) -> None:
        """Warn of the doubtful labels that have been seen so far."""
        for name, labels in self._seen.items():
            missing = [label for label in labels if _means_missing(label)]
            if missing:
                warn(
                    f"Column {name!r} has {_quoted(missing)} among its labels, and each label is a level of its own. "
                    "If that marks a missing value, fill it in, or leave those rows out, as by naming each true label "
                    "in where= (--where).",
                    DataWarning,
                )
            alike = _alike(labels)
            if alike:
                others = f" It has {len(alike):,} such sets of labels in all." if len(alike) > 1 else ""
                warn(
                    f"Column {name!r} has the labels {_quoted(alike[0])}, which differ only in letter case or spacing, "
                    f"and count as separate levels.{others} If they mean the same, write them in one way.",
                    DataWarning,
                )


def warn_of_doubtful_labels(table: Table) -> None:
    """Check the labels of data that come in one table."""
    check = LabelCheck()
    check.observe(table)
    check.warn()


def _alike(labels: Iterable[str]) -> list[list[str]]:
    """Find the sets of labels that differ only in letter case or spacing, apart from words for a missing value."""
    by_key: dict[str, list[str]] = {}
    for label in sorted(labels):
        if not _means_missing(label):
            by_key.setdefault(_spelling_key(label), []).append(label)
    return [spellings for spellings in by_key.values() if len(spellings) > 1]


def _levels_in_use(column: Categorical, table: Table, seen: set[str]) -> list[str]:
    """List a column's levels, without the doubtful ones that no row has or that are harmless.

    A column keeps the levels of rows that were filtered out. Only doubtful levels are looked for among the rows, so
    that clean data cost no pass.
    """
    doubtful = {label for label in column.levels if _means_missing(label)}
    doubtful.update(*_alike(seen.union(column.levels)))
    if not doubtful:
        return list(column.levels)

    n_rows = np.bincount(column.codes, minlength=len(column.levels))
    in_use = [label for label, count in zip(column.levels, n_rows, strict=True) if count]
    is_missing = np.array([_means_missing(label) for label in column.levels])[column.codes]
    # In a column of failure modes, NA rightly marks the running units.
    marks_running_units = np.array_equal(is_missing, ~table.failed)
    return [label for label in in_use if not (marks_running_units and _means_missing(label))]


class NearMissCheck:
    """A check for labels that `where` leaves out only because of their case or spacing."""

    def __init__(self, wanted: Mapping[str, Sequence[str]]) -> None:
        self._wanted = {name: set(labels) for name, labels in wanted.items()}
        self._keys = {name: {_spelling_key(label) for label in labels} for name, labels in wanted.items()}
        self._missed: dict[str, set[str]] = {name: set() for name in wanted}

    def observe(self, name: str, labels: Sequence[str]) -> None:
        """Take in some distinct labels of one column."""
        if name in self._wanted and len(labels) <= _MOST_LEVELS:
            alike = {label for label in labels if _spelling_key(label) in self._keys[name]}
            self._missed[name] |= alike - self._wanted[name]

    def warn(self) -> None:
        """Warn of each column that had such labels."""
        for name, missed in self._missed.items():
            if not missed:
                continue
            keys = {_spelling_key(label) for label in missed}
            kept = [label for label in self._wanted[name] if _spelling_key(label) in keys]
            warn(
                f"`where` keeps {_quoted(kept)} in column {name!r}, and leaves out {_quoted(missed)}, which is nearly "
                "the same label. If they mean the same, list each in where= (--where), or write them in one way.",
                DataWarning,
            )
