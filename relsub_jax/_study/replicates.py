"""A batch of replicates as one program: whole estimates under `vmap`, sharded over the devices."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int, PRNGKeyArray, UInt

from relsub_jax._data.lifetimes import Lifetimes
from relsub_jax._engine.draws import GROUP_SIZE, Rarity
from relsub_jax._engine.passes import rounded_up
from relsub_jax._engine.population import ArrayPopulation, census_of
from relsub_jax._estimators import traced as pure
from relsub_jax._estimators.exact import PILOT
from relsub_jax._estimators.methods import Auto, Full, Method, Plan, plan_of
from relsub_jax._model.coordinates import Model
from relsub_jax._model.problem import Problem, Start
from relsub_jax._model.rows import Rows
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.kernels import device_kernel
from relsub_jax._runtime.threads import parallel_map
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.chunks import as_columns
from relsub_jax._sources.peers import Peers, exchanged
from relsub_jax._sources.source import Source
from relsub_jax._study.scenario import Mechanism, Scenario, generate

_SLOTS = 2048
"""The room for a subsample is a multiple of this, so that a sweep over `r` seldom compiles again."""


class Fresh(NamedTuple):
    """What new data are made from in each replicate."""

    mechanism: Mechanism
    law_codes: tuple[Array, ...]
    template: ArrayPopulation
    """One sample, for its weights, its covariates and the columns that it has."""

    def sample(self, key: PRNGKeyArray) -> ArrayPopulation:
        rows = self.template.rows
        assert isinstance(rows, Rows)
        log_time, failed, log_entry = generate(
            self.mechanism, jax.random.uniform(key, (3, rows.length)), self.law_codes
        )
        rows = rows._replace(log_time=log_time, failed=failed, log_entry=None if rows.log_entry is None else log_entry)
        rows = rows.only(rows.weight > 0)
        return ArrayPopulation(rows, census_of(rows), _rarity(rows, self.template.rarity))


def _rarity(rows: Rows, like: Rarity) -> Rarity:
    def of(table: Array, codes: Array) -> Array:
        units = jnp.zeros_like(table).at[codes.astype(int), rows.failed.astype(int)].add(rows.weight)
        return 1 / jnp.maximum(units, 1)

    return tuple(
        None if table is None else of(table, codes) for table, codes in zip(like, rows.covariates, strict=True)
    )


def lay_out(data: Lifetimes | Scenario, source: Source, problem: Problem) -> ArrayPopulation | Fresh:
    """`source` holds the data, or a sample of the scenario."""
    assert source.table is not None
    length = rounded_up(source.table.n_rows, problem.model.form.tile or GROUP_SIZE)
    rows = as_columns(source.table, problem.predictor).logged().padded(length)
    population = ArrayPopulation(rows, source.census, ChunkPopulation(source, problem.predictor).rarity)
    if isinstance(data, Lifetimes):
        return population
    return Fresh(data._mechanism, tuple(np.resize(codes, length) for codes in data._codes), population)


def plan_for(method: Method) -> Plan | None:
    """None for the exact fit."""
    return None if isinstance(method, Auto | Full) else replace(plan_of(method), slots=rounded_up(method.r, _SLOTS))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Job:
    """All that the replicates of one method share."""

    model: Model
    start: Start | None
    data: ArrayPopulation | Fresh
    plan: Plan | None
    seed: UInt[Array, ""]
    mesh: Mesh = field(metadata={"static": True})


@exchanged
class Replicate(NamedTuple):
    status: Int[Array, ""]
    params: Float[Array, " p"]
    working: Float[Array, " p"]
    working_stderr: Float[Array, " p"]
    stderr: Float[Array, " p"]
    subsampling_stderr: Float[Array, " p"]


def keys_of(seed: UInt[Array, ""], index: UInt[Array, ""]) -> PRNGKeyArray:
    """A replicate's keys for its data and for its draws."""
    return jax.random.split(jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index))


def _one(job: Job, index: UInt[Array, ""]) -> Replicate:
    data_key, draw_key = keys_of(job.seed, index)
    data = job.data.sample(data_key) if isinstance(job.data, Fresh) else job.data
    found = pure.reported(pure.estimate(draw_key, job.model, data, job.plan, job.start))
    total, added = (jnp.sqrt(jnp.abs(jnp.diag(v))) for v in (found.sampling + found.subsampling, found.subsampling))
    return Replicate(found.status, found.params, found.working, total, found.slopes * total, found.slopes * added)


@device_kernel
def batch(job: Job, indices: UInt[Array, " replicates"]) -> Replicate:
    """The replicates with these indices. Each has a key of its own, so it does not matter which share a batch."""
    everywhere, divided = jax.P(), jax.P("replicates")
    shard = jax.vmap(_one, in_axes=(None, 0))
    return jax.shard_map(shard, mesh=job.mesh, in_specs=(everywhere, divided), out_specs=divided, check_vma=False)(
        job, indices
    )


# Share a method's replicates among processes, cores and batches.

_BATCH_BYTES = 2**30


def _default_width(job: Job) -> int:
    """The replicates that one device runs at once."""
    form, fresh = job.model.form, isinstance(job.data, Fresh)
    if form.tiled:
        # A batch shares its passes over one data set. But it waits for its slowest replicate, and may spill the cache.
        return 1 if fresh or form.traits.needs_search or form.link is not None else 8
    n_rows = (job.data.template if isinstance(job.data, Fresh) else job.data).rows.length
    drawn = PILOT if job.plan is None else job.plan.slots + job.plan.r0
    each = (n_rows * (12 if fresh else 3) + (n_rows + 32 * drawn) * form.size) * 8
    return max(1, min(128, _BATCH_BYTES // each))


def run(job: Job, count: int, batch_size: int | None, team: Peers, name: str, progress: bool | None) -> Replicate:
    from tqdm.auto import tqdm

    n_devices = job.mesh.size
    width = min(batch_size or _default_width(job), -(-count // n_devices)) * n_devices
    share = np.array_split(np.arange(count, dtype=np.uint32), team.size)[team.rank]
    mine = [share[at : at + width] for at in range(0, len(share), width)]
    with tqdm(total=len(share), desc=name, unit="fit", disable=None if progress is None else not progress) as bar:

        def one(indices: np.ndarray) -> Replicate:
            found = Replicate(*(np.asarray(part)[: len(indices)] for part in batch(job, np.resize(indices, width))))
            bar.update(len(indices))
            return found

        def all_mine() -> list[Replicate]:
            # One CPU device runs a batch on one core. Several devices are all busy with each batch already.
            return parallel_map(one, mine) if n_devices == 1 and job.model.form.tiled else [*map(one, mine)]

        batches = [found for batches in team.gather(all_mine) for found in batches]
    return Replicate(*map(np.concatenate, zip(*batches, strict=True)))
