"""Exchange sums and subsamples among the processes of a `jax.distributed` run, through JAX's collectives."""

import io
import json
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.dropped import Tally
from relsub_jax._data.table import Table
from relsub_jax._digest.digest import Digest
from relsub_jax._engine.bands import BandSums
from relsub_jax._engine.derivatives import Derivatives
from relsub_jax._engine.draws import Drawn
from relsub_jax._engine.population import Census
from relsub_jax._engine.risks import Risks
from relsub_jax._engine.scores import Totals
from relsub_jax._model.rows import Rows
from relsub_jax._runtime.devices import own_settings
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._sources.chunks import Levels

# Turn what processes exchange into bytes and back: arrays, and JSON that says how they nest.
#
# Reading a message builds only plain containers and a few of our own classes. It runs no code of the sender's.

C = TypeVar("C", bound=type)

_TUPLES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (BandSums, Categorical, Census, Derivatives, Drawn, Levels, Risks, Rows, Table, Tally, Totals)
}
_TUPLES["tuple"] = lambda *items: items


def exchanged(cls: C) -> C:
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


T = TypeVar("T")


class Peers(NamedTuple):
    rank: int = 0
    size: int = 1

    def gather(self, compute: Callable[[], T]) -> list[T]:
        """Every process's result, in the order of their ranks. If one of them raises, all do."""
        if self.size == 1:
            return [compute()]
        mine: BaseException | None = None
        try:
            message: dict[str, Any] = {"result": compute()}
        except BaseException as error:
            # The others are waiting, so the error is sent before it is raised.
            mine, message = (
                error,
                {"error": f"{type(error).__name__}: {error}", "in_data": isinstance(error, DataError)},
            )
        messages = [unpack(part) for part in _all_gather(pack(message))]
        if mine is not None:
            raise mine
        for rank, message in enumerate(messages):
            if "error" in message:
                kind = DataError if message["in_data"] else FitError
                raise kind(f"Process {rank} stopped, so this one stops too. {message['error']}")
        return [message["result"] for message in messages]


def _all_gather(message: np.ndarray) -> list[np.ndarray]:
    """The lengths go first. The bytes are padded to a power of two, so that few lengths compile a collective."""
    from jax.experimental.multihost_utils import process_allgather

    try:
        with own_settings():
            lengths = process_allgather(np.array(len(message)))
            padded = process_allgather(np.pad(message, (0, 2 ** int(lengths.max()).bit_length() - len(message))))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise FitError(f"Lost contact with another process. See its log, and launch again. {error}") from None
    return [part[:length] for part, length in zip(padded, lengths, strict=True)]


def everyone() -> Peers:
    return Peers(jax.process_index(), jax.process_count()) if jax.distributed.is_initialized() else Peers()
