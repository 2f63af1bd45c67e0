"""Understand the words in flag columns and in the names of columns.

A word for a unit's state, such as "failed" or "suspended", means the same in any column. A word such as "yes" or "1"
answers the name of the argument: it is a failure under ``failed=``, and a running unit under ``censored=``. Both
`Lifetimes` and the file readers use these vocabularies.
"""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from relsub_jax._runtime.errors import DataWarning, warn

BLANKS = "\0\ufeff\u200b\u00a0 \t"
"""The invisible characters around cells: null, byte order mark, zero-width space, no-break space, space and tab."""

FAILED = ("f", "failed", "failure", "fail")
RUNNING = ("s", "c", "suspended", "suspension", "censored", "right censored", "running", "survived")
YES = ("1", "true", "yes", "y")
NO = ("0", "false", "no", "n")

_ROLE_IN_NAME = {
    "failed": re.compile(r"fail|\bevents?\b|\bdead\b|\bdeath|\bdied\b|\bbroken?\b|\bf\b"),
    "censored": re.compile(r"cens|susp|surviv|running|\balive\b|\bworking\b|\bin service\b|\bs\b"),
}
"""For each role of a flag, the words in a column's name that suggest it."""
_NEGATION_IN_NAME = re.compile(r"\b(no|not|non|never)\b|\b(un|non)-?(cens|fail|susp)")
_STATUS_IN_NAME = re.compile(r"\b(status|state|outcome|flag)\b")
_CAUSES_IN_NAME = re.compile(r"\b(causes?|mechanisms?|defects?|faults?|reasons?)\b|\bfail\w* (mode|type|code)|^modes?$")
_NO_CAUSE = re.compile(r"[-?.*]*|0|none|n/?a|nan|null|unknown|ok|good|pass(ed)?|removed|survivors?|no (failure|fault)")
_ENTERING_IN_NAME = re.compile(r"enter|at ?risk|\bstart|\bbegin|\bbefore|\btested|\binspected|sample size|exposed")
_LEFT_IN_NAME = re.compile(r"surviv|remain|\bleft\b|\bafter|\bstill\b|\balive\b|\bpassed\b|\bworking\b")
_RUNNING_UNITS_IN_NAME = re.compile(
    r"susp|cens|survivor|survived|surviving|\brunning|\balive\b|\bworking\b|\bactive\b|\bin ?service\b|\bruns? ?outs?\b"
    r"|\b(un|no|not|non) ?fail"
)
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])")
_NUMBER_WITH_DECIMALS_OR_EXPONENT = re.compile(r"[+-]?\d{1,20}([.,]\d+(e[+-]?\d\d?)?|e[+-]\d\d?)")


def tidy(label: str) -> str:
    """Remove the differences between labels that nobody can see: outer blanks, and how accents are encoded."""
    label = label.strip().strip(BLANKS)
    return label if label.isascii() else unicodedata.normalize("NFC", label)


def fold(name: str) -> str:
    """Reduce a name or keyword for comparison: to lower case, with single spaces. An underscore counts as a space."""
    lower_case = unicodedata.normalize("NFKC", tidy(name)).casefold()
    return " ".join(lower_case.replace("_", " ").split())


def flag_word(cell: str) -> str:
    """Reduce a cell of a flag column to the word that is looked up in a vocabulary.

    A whole number loses its decimals, as in 1.0, 1,00 and a database's 0E-12.
    """
    word = fold(cell).removesuffix(".")
    if _NUMBER_WITH_DECIMALS_OR_EXPONENT.fullmatch(word):
        number = Decimal(word.replace(",", "."))
        if number == int(number):
            return str(int(number))
    return word


def meanings(true: Iterable[str], false: Iterable[str]) -> dict[str, bool]:
    """Make a vocabulary from the words that mean true and those that mean false."""
    return dict.fromkeys(true, True) | dict.fromkeys(false, False)


def vocabularies(role: str) -> dict[str, dict[str, bool]]:
    """Return, by name, the vocabularies that a flag column may use. Each maps a word to the value of the flag `role`.

    F is in two of them, as "false" and as "failed". Under ``censored=`` both make it a failure, but under ``failed=``
    they disagree.
    """
    states = meanings(FAILED, RUNNING) if role == "failed" else meanings(RUNNING, FAILED)
    return {
        "answers": meanings(YES, NO),
        "letters": meanings(("t", "true"), ("f", "false")),
        "states": states,
    }


def role_by_name(name: str) -> str | None:
    """Tell from a column's name what a 1 in it means, "failed" or "censored". Returns None if the name is unclear."""
    phrase = as_phrase(name)
    roles = [role for role, pattern in _ROLE_IN_NAME.items() if pattern.search(phrase)]
    if len(roles) != 1 or _NEGATION_IN_NAME.search(phrase):
        return None
    return roles[0]


def names_a_flag(name: str) -> bool:
    """Tell whether a column's name suggests that it holds flags, in either sense."""
    phrase = as_phrase(name)
    return any(pattern.search(phrase) for pattern in (_STATUS_IN_NAME, *_ROLE_IN_NAME.values()))


def names_causes(name: str) -> bool:
    """Tell whether a column's name suggests that it holds causes of failure."""
    return _CAUSES_IN_NAME.search(as_phrase(name)) is not None


def means_no_cause(label: str) -> bool:
    """Tell whether a label is one that a running unit would get in a column of causes, such as a blank or "none"."""
    word = fold(label)
    return word in RUNNING or _NO_CAUSE.fullmatch(word) is not None


def names_units_entering(name: str) -> bool:
    """Tell whether a column's name suggests that it counts the units that entered an interval."""
    return _ENTERING_IN_NAME.search(as_phrase(name)) is not None


def names_units_left(name: str) -> bool:
    """Tell whether a column's name suggests that it counts the units that were left after a readout."""
    return _LEFT_IN_NAME.search(as_phrase(name)) is not None


def names_running_units(name: str) -> bool:
    """Tell whether the name of a file, a sheet or a column of ages suggests that it lists running units."""
    phrase = as_phrase(name.replace("-", " "))
    return _RUNNING_UNITS_IN_NAME.search(phrase) is not None and "uncens" not in phrase


def as_phrase(name: str) -> str:
    """Split a column's name into lower-case words, so that "isFailed" and "IS_FAILED" both become "is failed"."""
    return fold(_CAMEL_CASE_BOUNDARY.sub(" ", name))


def warn_if_backwards(role: str, name: str) -> None:
    """Warn if a column of 0 and 1, or of yes and no, is given in the role that is opposite to its name."""
    named_role = role_by_name(name)
    if named_role is None or named_role == role:
        return
    state = "failed" if role == "failed" else "still running"
    warn(
        f"Column {name!r} is given as {role}=, so a 1 in it counts as {state}. By its name that is backwards. "
        f"Unless you are sure, give it as {named_role}= (--{named_role}).",
        DataWarning,
    )
