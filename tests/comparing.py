"""Store answers as JSON, and compare them with later ones: numbers within a tolerance, and words exactly."""

import json
import math
import re
from collections.abc import Mapping
from decimal import Decimal

import numpy as np
import pandas as pd

NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")


def plain(value):
    """Turn an answer into JSON's types, with ten significant digits. NaN and infinity become words."""
    if isinstance(value, pd.DataFrame):
        return plain(value.reset_index().to_dict("list"))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    if isinstance(value, float):
        return float(f"{value:.10g}") if math.isfinite(value) else str(value)
    return value


def write_answers(path, answers):
    """Write a line for each case, so that a diff shows which cases changed."""
    lines = [f"{json.dumps(name)}:{json.dumps(answers[name], separators=(',', ':'))}" for name in sorted(answers)]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def differences(found, stored, tolerance, place=""):
    """Describe each place where a plain answer differs from the stored one. The order of keys counts."""
    if isinstance(stored, dict) and isinstance(found, dict) and list(found) == list(stored):
        for key in stored:
            yield from differences(found[key], stored[key], tolerance, f"{place}/{key}")
    elif isinstance(stored, list) and isinstance(found, list) and len(found) == len(stored):
        for index, item in enumerate(stored):
            yield from differences(found[index], item, tolerance, f"{place}/{index}")
    elif not same_value(found, stored, tolerance, place):
        yield f"{place}: stored\n{stored}\nbut found\n{found}"


def same_value(found, stored, tolerance, place):
    # A dict gets here only if its keys differ, or their order.
    if isinstance(stored, dict):
        return False
    if isinstance(stored, str) and isinstance(found, str):
        return same_text(found, stored, tolerance)
    if type(stored) not in (int, float) or type(found) not in (int, float):
        return type(found) is type(stored) and found == stored
    # A forecast's bound is a whole count, which the slightest change can tip to the next.
    is_forecast_bound = re.search(r"forecast_bounds|forecast.*/(lower|upper)", place)
    if is_forecast_bound:
        return abs(found - stored) <= 1
    if isinstance(stored, int):
        return found == stored
    return math.isclose(found, stored, rel_tol=tolerance, abs_tol=1e-14)


def same_text(found, stored, tolerance):
    """Compare printed text. The padding of columns may differ, since it follows the widths of the numbers."""
    found_parts = NUMBER.split(re.sub(r" +", " ", found))
    stored_parts = NUMBER.split(re.sub(r" +", " ", stored))
    if found_parts[::2] != stored_parts[::2]:
        return False
    numbers = zip(found_parts[1::2], stored_parts[1::2], strict=True)
    return all(same_printed_number(new, old, tolerance) for new, old in numbers)


def same_printed_number(found, stored, tolerance):
    """Allow for rounding in the last printed digit, except in a short whole number, which is a count or a level."""
    new = Decimal(found.replace(",", ""))
    old = Decimal(stored.replace(",", ""))
    exponent = min(new.as_tuple().exponent, old.as_tuple().exponent)
    is_short_and_whole = exponent == 0 and abs(old) < 1000
    rounding = 0 if is_short_and_whole else Decimal(10) ** exponent
    return abs(new - old) <= rounding + Decimal(tolerance) * abs(old)
