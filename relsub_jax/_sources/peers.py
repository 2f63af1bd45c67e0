"""Exchange sums and subsamples among the processes of a `jax.distributed` run, through JAX's collectives."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from relsub_jax._devices import own_settings
from relsub_jax._errors import DataError, FitError
from relsub_jax._sources.messages import pack, unpack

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
