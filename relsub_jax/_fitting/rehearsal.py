"""Compile a subsampled fit's later kernels on another core, while its pilot's solver compiles on this one."""

import contextlib
from collections.abc import Hashable

import numpy as np

from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Status
from relsub_jax._methods import auto, search
from relsub_jax._methods.choices import AbstractOptimal
from relsub_jax._sources import workers
from relsub_jax._sources.hosted import Hosted

_ROWS = 64
_rehearsed: set[Hashable] = set()


def rehearsing(source: Hosted, model: Model, plan: auto.Plan) -> contextlib.AbstractContextManager[None]:
    """A block during which kernels that are needed for the first time run on a few rows, in the background."""
    method = auto.subsampling(plan)
    if not isinstance(method, AbstractOptimal) or (few := source.first_rows(_ROWS)) is None:
        return contextlib.nullcontext()
    kernels = (model.form, few.entry is None, few.upper is None, method is plan, method.control_variate)
    if kernels in _rehearsed:
        return contextlib.nullcontext()
    _rehearsed.add(kernels)
    miniature = Hosted.in_memory(few, with_covariates=True)
    miniature.coding = source.coding
    return workers.meanwhile(lambda: _rehearse(miniature, model, plan))


def _rehearse(source: Hosted, model: Model, plan: auto.Plan) -> None:
    with np.errstate(all="ignore"):
        at = search.unsolved(np.zeros(model.form.size), Status.UNFINISHED)
        design = auto.scored(plan, model, at, source.census, np)
        source.draw(design._replace(expected=np.eye(len(design.expected))[0]), 1)
        source.moments(model, at.theta, at.theta if design.with_totals else None, design.keep)
