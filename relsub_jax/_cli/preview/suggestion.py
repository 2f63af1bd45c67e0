"""Define `Suggestion`, one answer to a question about how to read a file, and combine such answers."""

from collections.abc import Sequence
from typing import NamedTuple

from relsub_jax._data.files.request import ROLES

ANY_COLUMN = "COLUMN"
ANY_DATE = "YYYY-MM-DD"
ANY_FILE = "FILE"
ANY_WORDS = "FAILED/RUNNING"
BLANKS = (ANY_COLUMN, ANY_DATE, ANY_FILE, ANY_WORDS)
"""These stand in a command for what only the user knows."""


class Suggestion(NamedTuple):
    """One way to read a file, or a part of it such as its ages."""

    options: dict[str, str | None]
    """The value of each option, by its name in Python. It is None for an option that takes no value."""
    condition: str = ""
    """When this way is right, worded to follow "If". It is empty if nothing is in doubt."""

    @property
    def columns(self) -> set[str]:
        """The columns that the options name."""
        named = [self.options.get(role) for role in (*ROLES, "entry_date")]
        named += (self.options.get("covariates") or "").split(",")
        stress_column, _, _ = (self.options.get("stress") or "").partition("=")
        named.append(stress_column)
        return {name for name in named if name}

    def joined(self, other: "Suggestion") -> "Suggestion":
        """Make the choice that has the options and the conditions of both."""
        conditions = [condition for condition in (self.condition, other.condition) if condition]
        return Suggestion(self.options | other.options, ", and ".join(conditions))


class Advice(NamedTuple):
    """The readings of a table, each of which makes a whole command, and sentences to print after them."""

    choices: list[Suggestion]
    notes: list[str]


NOTHING = Suggestion({})
"""This answers a question that does not arise."""


def combinations(*questions: Sequence[Suggestion]) -> list[Suggestion]:
    """List every way to answer all the questions."""
    combined = [NOTHING]
    for answers in questions:
        combined = [earlier.joined(answer) for earlier in combined for answer in answers]
    return combined
