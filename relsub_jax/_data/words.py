"""The words in flags and in the names of columns.

A word for a unit's state means the same in any column. Yes and no answer the argument's name.
"""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from relsub_jax._runtime.errors import DataWarning, warn

BLANKS = "\0\ufeff\u200b\u00a0 \t"
FAILED = ("f", "failed", "failure", "fail")
RUNNING = ("s", "c", "suspended", "suspension", "censored", "right censored", "running", "survived")
YES, NO = ("1", "true", "yes", "y"), ("0", "false", "no", "n")

_NAMES = {
    "failed": re.compile(r"fail|\bevents?\b|\bdead\b|\bdeath|\bdied\b|\bbroken?\b|\bf\b"),
    "censored": re.compile(r"cens|susp|surviv|running|\balive\b|\bworking\b|\bin service\b|\bs\b"),
}
_NEGATION = re.compile(r"\b(no|not|non|never)\b|\b(un|non)-?(cens|fail|susp)")
_STATE = re.compile(r"\b(status|state|outcome|flag)\b")


def tidy(label: str) -> str:
    """A label without the differences that nobody can see."""
    label = label.strip().strip(BLANKS)
    return label if label.isascii() else unicodedata.normalize("NFC", label)


def fold(name: str) -> str:
    """A name or keyword without its letter case and stray spaces. An underscore counts as a space."""
    return " ".join(unicodedata.normalize("NFKC", tidy(name)).casefold().replace("_", " ").split())


def flag_word(cell: str) -> str:
    """A flag as it is looked up. A whole number loses its decimals, as in 1.0, 1,00 and a database's 0E-12."""
    word = fold(cell).removesuffix(".")
    if re.fullmatch(r"[+-]?\d{1,20}([.,]\d+(e[+-]?\d\d?)?|e[+-]\d\d?)", word):
        number = Decimal(word.replace(",", "."))
        return str(int(number)) if number == int(number) else word
    return word


def meanings(true: Iterable[str], false: Iterable[str]) -> dict[str, bool]:
    return dict.fromkeys(true, True) | dict.fromkeys(false, False)


def vocabularies(role: str) -> dict[str, dict[str, bool]]:
    """The sets of words that a column may use. Each maps a word to the value of the flag `role`."""
    # F is in two of them. Under censored= both make it a failure; under failed= they disagree.
    states = meanings(FAILED, RUNNING) if role == "failed" else meanings(RUNNING, FAILED)
    return {"answers": meanings(YES, NO), "letters": meanings(("t", "true"), ("f", "false")), "states": states}


def _spaced(name: str) -> str:
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def role_by_name(name: str) -> str | None:
    """What a column's name says that a 1 in it means, "failed" or "censored", if it says so plainly."""
    found = [role for role, pattern in _NAMES.items() if pattern.search(_spaced(name))]
    return found[0] if len(found) == 1 and not _NEGATION.search(_spaced(name)) else None


def names_a_flag(name: str) -> bool:
    return any(pattern.search(_spaced(name)) for pattern in (_STATE, *_NAMES.values()))


def warn_if_backwards(role: str, name: str) -> None:
    """For a column of 0 and 1, or of yes and no."""
    if (named := role_by_name(name)) not in (role, None):
        state = "failed" if role == "failed" else "still running"
        warn(
            f"Column {name!r} is given as {role}=, so a 1 in it counts as {state}. By its name that is backwards. "
            f"Unless you are sure, give it as {named}= (--{named}).",
            DataWarning,
        )
