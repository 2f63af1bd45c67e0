"""Compile the kernels that a command will need while it reads its files."""

import contextlib
import threading
from collections.abc import Iterator, Sequence

import numpy as np

from relsub_jax._distributions.regression import Distribution, baseline_of
from relsub_jax._engine.blocks import in_blocks
from relsub_jax._engine.rows import Columns
from relsub_jax._engine.solve import evaluate
from relsub_jax._methods.problem import pose


@contextlib.contextmanager
def compiling_meanwhile(distributions: Sequence[Distribution], inspected: bool, summary: bool) -> Iterator[None]:
    """Small data and digests share one kernel a family, so only a regression's must wait for the data."""
    ended = threading.Event()

    @np.errstate(all="ignore")
    def compile_each() -> None:
        one = np.ones(1)
        (block,) = in_blocks(Columns(one, one > 0, None, None, one if inspected else None, ()).logged())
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
