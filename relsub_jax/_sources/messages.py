"""Turn what processes exchange into bytes and back: arrays, and JSON that says how they nest.

Reading a message builds only plain containers and a few of our own classes. It runs no code of the sender's.
"""

import io
import json
from typing import Any, TypeVar

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.dropped import Tally
from relsub_jax._data.table import Table
from relsub_jax._digest.digest import Digest
from relsub_jax._engine.bands import BandSums
from relsub_jax._engine.draws import Drawn
from relsub_jax._engine.likelihood import Derivatives
from relsub_jax._engine.population import Census
from relsub_jax._engine.risks import Risks
from relsub_jax._engine.rows import Rows
from relsub_jax._engine.scores import Totals
from relsub_jax._sources.counts import Levels

T = TypeVar("T", bound=type)

_TUPLES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (BandSums, Categorical, Census, Derivatives, Drawn, Levels, Risks, Rows, Table, Tally, Totals)
}
_TUPLES["tuple"] = lambda *items: items


def exchanged(cls: T) -> T:
    """Let another named tuple be part of a message."""
    _TUPLES[cls.__name__] = cls
    return cls


def pack(content: Any) -> np.ndarray:
    arrays: list[np.ndarray] = []

    def describe(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            arrays.append(np.asarray(item))
            return {"array": len(arrays) - 1}
        if isinstance(item, Digest):
            return {"digest": describe(item.__getstate__())}
        if isinstance(item, dict):
            return {"dict": [[key, describe(value)] for key, value in item.items()]}
        if isinstance(item, tuple):
            return {"tuple": [*map(describe, item)], "type": type(item).__name__}
        return [*map(describe, item)] if isinstance(item, list) else item

    layout, buffer = json.dumps(describe(content)).encode(), io.BytesIO()
    np.savez(buffer, *arrays, layout=np.frombuffer(layout, np.uint8))
    return np.frombuffer(buffer.getvalue(), np.uint8)


def unpack(message: np.ndarray) -> Any:
    with np.load(io.BytesIO(message.tobytes()), allow_pickle=False) as arrays:

        def build(item: Any) -> Any:
            if not isinstance(item, dict):
                return [*map(build, item)] if isinstance(item, list) else item
            if "array" in item:
                return arrays[f"arr_{item['array']:d}"]
            if "digest" in item:
                digest = Digest.__new__(Digest)
                digest.__setstate__(build(item["digest"]))
                return digest
            if "dict" in item:
                return {key: build(value) for key, value in item["dict"]}
            return _TUPLES[item["type"]](*map(build, item["tuple"]))

        return build(json.loads(arrays["layout"].tobytes()))
