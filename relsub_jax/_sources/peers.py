"""Exchange sums and subsamples among the processes of a `jax.distributed` run.

They go through the runtime's key-value store rather than a collective. Their sizes vary, a process that meets an
error can send that instead, and no process waits for ever on one that is gone.
"""

import itertools
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from relsub_jax._compat import coordinator
from relsub_jax._errors import DataError, FitError

T = TypeVar("T")

_PIECE = 2**21
"""Below the store's limit on one message."""
_PATIENCE_MS = 2000
_turns = itertools.count()


class Peers(NamedTuple):
    rank: int = 0
    size: int = 1

    def gather(self, compute: Callable[[], T]) -> list[T]:
        """Every process's result, in the order of their ranks. If one of them raises, all do."""
        if self.size == 1:
            return [compute()]
        turn, mine = next(_turns), None
        try:
            message: tuple[Any, Any] = (None, compute())
        except BaseException as error:
            mine = error
            message = (DataError if isinstance(error, DataError) else FitError, f"{type(error).__name__}: {error}")
        messages = self._exchange(turn, pickle.dumps(message))
        if mine is not None:
            raise mine
        for rank, (kind, content) in enumerate(messages):
            if kind is not None:
                raise kind(f"Process {rank} stopped, so this one stops too. {content}")
        return [content for _, content in messages]

    def _exchange(self, turn: int, payload: bytes) -> list[Any]:
        store, pieces = coordinator(), range(0, len(payload), _PIECE)
        for index, at in enumerate(pieces):
            store.key_value_set_bytes(f"relsub/{turn}/{self.rank}/{index}", payload[at : at + _PIECE])
        store.key_value_set_bytes(f"relsub/{turn}/{self.rank}/pieces", str(len(pieces)).encode())
        payloads = []
        for rank in range(self.size):
            count = int(_wait(f"relsub/{turn}/{rank}/pieces", rank))
            payloads.append(b"".join(_wait(f"relsub/{turn}/{rank}/{index}", rank) for index in range(count)))
        if turn:
            # Every process has begun this turn, so none still needs the one before.
            store.key_value_delete(f"relsub/{turn - 1}/{self.rank}/")
        return [pickle.loads(payload) for payload in payloads]


def _wait(key: str, rank: int) -> bytes:
    """A slow peer is waited for without limit. When one dies, the runtime's heartbeat ends the others."""
    while True:
        try:
            return coordinator().blocking_key_value_get_bytes(key, _PATIENCE_MS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise FitError(f"Lost contact with process {rank}. See its log, and launch again. {error}") from None


def everyone() -> Peers:
    return Peers(jax.process_index(), jax.process_count()) if jax.distributed.is_initialized() else Peers()
