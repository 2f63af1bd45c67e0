"""Keep compiled kernels on disk, so that a later run neither traces nor compiles them.

An entry is machine code. It is loaded only from a file that nobody else could have written, whose checksum holds, and
which was made by the same source, libraries, settings and CPU. In every other case the kernel is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from relsub_jax._engine.passes import in_blocks
from relsub_jax._engine.solve import evaluate
from relsub_jax._model.problem import pose
from relsub_jax._model.regression import Distribution, baseline_of
from relsub_jax._model.rows import RawRows
from relsub_jax._runtime.devices import devices, on_cpu
from relsub_jax._runtime.kernels import compiling_with, jitted
from relsub_jax._runtime.output_files import replacing


@contextlib.contextmanager
def cached_kernels() -> Iterator[None]:
    """On one CPU device, our own cache. Elsewhere, or in a folder that the user has given it, JAX's."""
    # On some Intel CPUs, XLA logs a false alarm about SIGILL whenever it loads compiled code.
    if not {"JAX_LOGGING_LEVEL", "JAX_LOG_COMPILES"} & os.environ.keys():
        jax.config.update("jax_logging_level", "CRITICAL")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    with contextlib.ExitStack() as stack:
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _folder()) is not None:
            if on_cpu() and len(devices()) == 1:
                stack.enter_context(compiling_with(Cache(folder)))
            else:
                jax.config.update("jax_compilation_cache_dir", str(folder))
        yield


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "relsub_jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):
        return None


def _cpu() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        first_core = iter(lines.readline, "\n")
        wanted = ("model", "flags", "Features", "CPU part")
        return "".join(line for _, line in zip(range(100), first_core, strict=False) if line.startswith(wanted))
    return f"{platform.node()} {platform.processor()}"


def _surroundings() -> bytes:
    """A hash of all, but for a kernel's name and arguments, that its code depends on."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__, platform.machine())
    digest = hashlib.sha256(repr((versions, settings, _cpu())).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which code from the cache would otherwise never cause."""
    jax.jit(jax.lax.linalg.eigh).lower(np.eye(2))


class Cache:
    """A `Compiler` that looks in memory, and then in a folder."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._surroundings = folder, _surroundings()
        self._locks: dict[object, threading.Lock] = {}
        self._compiled: dict[object, Callable[..., Any]] = {}

    def __call__(self, function: Callable[..., Any], hasty: bool, args: tuple[Any, ...]) -> Callable[..., Any]:
        leaves, structure = jax.tree.flatten(args)
        signature = (function.__module__, function.__qualname__, hasty, structure, *map(jax.typeof, leaves))
        if (compiled := self._compiled.get(signature)) is not None:
            return compiled
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._compiled:
                name = hashlib.sha256(self._surroundings + repr(signature).encode()).hexdigest()
                if (compiled := self._load(name, args)) is None:
                    self._save(name, compiled := jitted(function, hasty).lower(*args).compile())
                self._compiled[signature] = compiled
        return self._compiled[signature]

    def _load(self, name: str, args: tuple[Any, ...]) -> Callable[..., Any] | None:
        with contextlib.suppress(Exception), open(self._folder / name, "rb") as file:
            checksum, content = file.read(32), file.read()
            if _is_private(os.fstat(file.fileno())) and checksum == _checksum(name, content):
                code, results = pickle.loads(content)
                if b"lapack" in code:
                    _load_lapack()
                return serialize_executable.deserialize_and_load(code, jax.tree.structure((args, {})), results)
        return None

    def _save(self, name: str, compiled: jax.stages.Compiled) -> None:
        with contextlib.suppress(Exception), replacing(self._folder / name) as scratch:
            code, _, results = serialize_executable.serialize(compiled)
            content = pickle.dumps((code, results))
            scratch.touch(mode=0o600)
            scratch.write_bytes(_checksum(name, content) + content)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


# Compile the kernels that a command will need while it reads its files.


@contextlib.contextmanager
def compiling_meanwhile(distributions: Sequence[Distribution], inspected: bool, summary: bool) -> Iterator[None]:
    """Small data and digests share one kernel a family, so only a regression's must wait for the data."""
    ended = threading.Event()

    @np.errstate(all="ignore")
    def compile_each() -> None:
        one = np.ones(1)
        (block,) = in_blocks(RawRows(one, one > 0, None, None, one if inspected else None, ()).logged())
        # Whatever fails here fails again in the command itself, which reports it.
        with contextlib.suppress(Exception):
            for distribution in distributions:
                baseline = baseline_of(distribution)
                if baseline is distribution and not ended.is_set():
                    model = pose(distribution, {}).model
                    evaluate(model, np.zeros(model.form.size), block)
                if summary and not ended.is_set():
                    baseline._family.build([0.5] * len(baseline._family.names)).survival(1.0)

    threading.Thread(target=compile_each, name="relsub-compile").start()
    try:
        yield
    except BaseException:
        ended.set()
        raise
