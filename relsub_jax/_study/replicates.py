"""A batch of replicates as one program: whole estimates under `vmap`, sharded over the devices."""

import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from relsub_jax._distributions.parameters import slope, to_natural
from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Status, inverse
from relsub_jax._engine.rows import Rows, Tiling
from relsub_jax._flow import Array
from relsub_jax._methods import auto
from relsub_jax._methods.auto import subsampling
from relsub_jax._methods.search import Start
from relsub_jax._sources.resident import Resident, Tallied, tallied
from relsub_jax._study.scenario import Mechanism, generate


class Fresh(NamedTuple):
    """What new data are made from in each replicate."""

    mechanism: Mechanism
    law_codes: tuple[Array, ...]
    template: Rows
    """One sample, for its weights, its covariates and the columns that it has."""
    rarities: tuple[Array, Array] | None
    """Each unit's rarity if it fails, and if it survives."""

    def sample(self, key: Array, tiles: Tiling) -> Tallied:
        rows, length = self.template, len(self.template.weight)
        uniforms = jax.random.uniform(key, (3, length))
        log_time, failed, log_entry = generate(self.mechanism, uniforms, self.law_codes, length, tiles)
        rows = rows._replace(log_time=log_time, failed=failed, log_entry=None if rows.log_entry is None else log_entry)
        return tallied(rows, None if self.rarities is None else jnp.where(failed, *self.rarities), False, tiles)


class Setting(NamedTuple):
    """All that a batch is compiled for."""

    plan: auto.Plan
    """With the values of `Dials` left open: its `r` is only the room for the subsample."""
    n_rows: int
    n_levels: int
    tiles: Tiling
    mesh: Any


class Dials(NamedTuple):
    """What a sweep varies, without compiling again."""

    r: Array
    xi: Array
    seed: Array


def _turned(plan: auto.Plan, r: Array, xi: Array) -> auto.Plan:
    method = copy.copy(subsampling(plan))
    vars(method).update({name: value for name, value in (("r", r), ("xi", xi)) if hasattr(method, name)})
    return plan._replace(method=method) if isinstance(plan, auto.Checked) else method


def with_dials(plan: auto.Plan, seed: int) -> tuple[auto.Plan, Dials]:
    r, xi = getattr(subsampling(plan), "r", 0), getattr(subsampling(plan), "xi", 0.0)
    return _turned(plan, 2048 * -(-r // 2048), 0.0), Dials(np.int64(r), np.float64(xi), np.uint64(seed))


class Replicate(NamedTuple):
    status: Array
    params: Array
    working: Array
    working_stderr: Array
    stderr: Array
    subsampling_stderr: Array


def _one(
    setting: Setting, model: Model, start: Start | None, data: Tallied | Fresh, dials: Dials, index: Array
) -> Replicate:
    key = jax.random.fold_in(jax.random.key(dials.seed, impl="threefry2x32"), index)
    data_key, draw_key = jax.random.split(key)
    if isinstance(data, Fresh):
        data = data.sample(data_key, setting.tiles)
    slots = getattr(subsampling(setting.plan), "r", 0)
    source = Resident(data, setting.n_rows, setting.n_levels, slots, draw_key, setting.tiles)
    model, (solution, scatter, *_), *_ = auto.estimate(source, model, _turned(setting.plan, dials.r, dials.xi), start)
    working, jacobian = model.working(solution.theta, jnp), model.jacobian(solution.theta, jnp)
    total, added = (
        jnp.sqrt(jnp.abs(jnp.diag(jacobian @ v @ jacobian.T)))
        for v in (inverse(solution.information, jnp) + scatter, scatter)
    )
    params, slopes = (
        jnp.stack([f(kind, working[i], jnp) for i, kind in enumerate(model.form.kinds)]) for f in (to_natural, slope)
    )
    status = jnp.where(
        (solution.status == Status.REGULAR) & ~(jnp.isfinite(params) & (slopes > 0)).all(),
        Status.RAN_OFF,
        solution.status,
    )
    status = jnp.where(source.census.rows[0] > 0, status, Status.NO_FAILURES)
    return Replicate(status, params, working, total, slopes * total, slopes * added)


@functools.partial(jax.jit, static_argnums=0)
def batch(
    setting: Setting, model: Model, start: Start | None, data: Tallied | Fresh, dials: Dials, indices: Array
) -> Replicate:
    """The replicates with these indices. Each has a key of its own, so it does not matter which share a batch."""

    def shard(model: Model, start: Start | None, data: Tallied | Fresh, dials: Dials, indices: Array) -> Replicate:
        return jax.vmap(functools.partial(_one, setting, model, start, data, dials))(indices)

    everywhere, divided = PartitionSpec(), PartitionSpec("replicates")
    sharded = jax.shard_map(
        shard, mesh=setting.mesh, in_specs=(everywhere,) * 4 + (divided,), out_specs=divided, check_vma=False
    )
    return sharded(model, start, data, dials, indices)


def mesh_of(devices: Any) -> Mesh:
    return Mesh(np.array(devices), ("replicates",))
