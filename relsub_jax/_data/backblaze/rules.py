"""The rules by which the quirks of Drive Stats are handled. docs/backblaze.md explains each."""

import enum
import re

HOURS_A_DAY = 24
OLDEST_HOURS = 20 * 8766
"""Twenty years. A counter above this is not counting hours."""
FIRST_HOUR = 0.5
"""The age of a failure whose counter reads 0, and so has not completed its first hour."""

_MAKER = re.compile(r"^(HGST|HITACHI|WDC|WD|WESTERN DIGITAL|SEAGATE|TOSHIBA|SAMSUNG|MICRON|CRUCIAL|INTEL)[ _]")


class Rule(enum.Enum):
    """Each value is the rule's line in the report."""

    MISDATED = "date differs from the file's name: the name is used"
    REPEATED = "several rows on one day: merged"
    REAPPEARED = "seen again after failing: later rows ignored"
    RESPELLED = "model spelled in another way: spellings merged"
    REMODELLED = "model blank or changing: the first is used"
    MISSING = "hours missing on some day: reading skipped"
    IMPOSSIBLE = "hours negative or over 20 years: reading skipped"
    DECREASING = "hours decrease: that step counted as 24 a day"
    JUMPING = "hours outrun the calendar: that step counted as 24 a day"
    UNEXPOSED = "hours never advance: kept, with entry equal to exit"
    NEWBORN = "failed at 0 hours: placed at half an hour"
    AGELESS = "no usable hours on any day: left out"


def model_key(name: str) -> str:
    """What all spellings of a model have in common."""
    return _MAKER.sub("", " ".join(name.upper().split())).replace(" ", "")
