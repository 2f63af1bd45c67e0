"""Read cells as flags."""

import numpy as np
import pyarrow as pa

from relsub_jax._data import words as language
from relsub_jax._data.files import arrays
from relsub_jax._data.files.conventions import Convention, Reading, Readings
from relsub_jax._data.files.request import option
from relsub_jax._runtime.errors import DataError

REMEDY = f"name the words for failed and for running units, as in failed= with {option('flag_words', 'worn,bent/good')}"


def vocabularies(role: str, flag_words: str | None) -> dict[str, dict[str, bool]]:
    """The user's own words, or else the usual ones."""
    if flag_words is None:
        return language.vocabularies(role)
    sides = [tuple(map(language.flag_word, side.split(","))) for side in flag_words.split("/")]
    if len(sides) != 2 or set(sides[0]) & set(sides[1]):
        raise DataError(
            f"Cannot use the flag words {flag_words!r}. Give those for a failure, a slash, then different ones for a "
            f"running unit, as in {option('flag_words', 'F/S')}."
        )
    return {"given": language.meanings(*sides)}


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
    found = [language.flag_word(label) for label in labels]
    readings = {}
    for choice, meanings in words.items():
        meaning = np.array([meanings.get(word, -1) for word in found], np.int8).take(codes)
        readings[choice] = Reading(meaning == 1, meaning < 0 if meaning.min(initial=0) < 0 else None)
    return readings
