"""Read cells as flags. A word for a unit's state means the same in any column; yes and no answer the column's name."""

import re

import numpy as np
import pyarrow as pa

from relsub_jax._data.files import arrays
from relsub_jax._data.files.blocks import fold
from relsub_jax._data.files.conventions import Convention, Reading, Readings
from relsub_jax._data.files.request import option
from relsub_jax._errors import DataError

_FAILED = ("f", "failed", "failure", "fail")
_RUNNING = ("s", "c", "suspended", "suspension", "censored", "right censored", "running", "survived")
_YES, _NO = ("1", "true", "yes", "y"), ("0", "false", "no", "n")

REMEDY = f"name the words for failed and for running units, as in failed= with {option('flag_words', 'bad,lost/good')}"


def _word(cell: str) -> str:
    return re.sub(r"(?<=\d)[.,]0+(e\+?0+)?$|\.$", "", fold(cell))


def _meanings(true: tuple[str, ...], false: tuple[str, ...]) -> dict[str, bool]:
    return dict.fromkeys(true, True) | dict.fromkeys(false, False)


def vocabularies(role: str, flag_words: str | None) -> dict[str, dict[str, bool]]:
    """The sets of words that a column may use. Each maps a word to the value of the flag `role`."""
    if flag_words is None:
        # F is in two of them. Under censored= both make it a failure; under failed= they disagree.
        states = _meanings(_FAILED, _RUNNING) if role == "failed" else _meanings(_RUNNING, _FAILED)
        return {"answers": _meanings(_YES, _NO), "letters": _meanings(("t", "true"), ("f", "false")), "states": states}
    sides = [tuple(_word(word) for word in side.split(",")) for side in flag_words.split("/")]
    if len(sides) != 2 or set(sides[0]) & set(sides[1]):
        raise DataError(
            f"Cannot use the flag words {flag_words!r}. Give those for a failure, a slash, then different ones for a "
            f"running unit, as in {option('flag_words', 'F/S')}."
        )
    return {"given": _meanings(*sides)}


def flag_convention(words: dict[str, dict[str, bool]]) -> Convention:
    remedy = (
        f"give failed= with the words for a failed and a running unit: {option('flag_words', 'F/S')} if F is failed, "
        f"or {option('flag_words', 'T/F')} if it is false"
    )
    return Convention(words, "which words mark a failure", remedy)


def read_flags(column: pa.Array, words: dict[str, dict[str, bool]]) -> Readings:
    if "given" not in words and pa.types.is_primitive(column.type) and not pa.types.is_temporal(column.type):
        return dict.fromkeys(words, Reading(arrays.to_numpy(column)))
    codes, labels = arrays.distinct(column)
    found = [_word(label) for label in labels]
    readings = {}
    for choice, meanings in words.items():
        meaning = np.array([meanings.get(word, -1) for word in found], np.int8).take(codes)
        readings[choice] = Reading(meaning == 1, meaning < 0 if meaning.min(initial=0) < 0 else None)
    return readings
