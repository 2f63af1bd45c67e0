"""Share a method's replicates among processes, cores and batches."""

import numpy as np

from relsub_jax._methods.exact import PILOT
from relsub_jax._sources.peers import Peers
from relsub_jax._study.replicates import Fresh, Job, Replicate, batch
from relsub_jax._workers import spread

_BATCH_BYTES = 2**30


def _default_width(job: Job) -> int:
    """The replicates that one device runs at once."""
    form, fresh = job.model.form, isinstance(job.data, Fresh)
    if form.tiled:
        # A batch shares its passes over one data set. But it waits for its slowest replicate, and may spill the cache.
        return 1 if fresh or form.several_maxima or form.link else 8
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
            return spread(one, mine) if n_devices == 1 and job.model.form.tiled else [*map(one, mine)]

        batches = [found for batches in team.gather(all_mine) for found in batches]
    return Replicate(*map(np.concatenate, zip(*batches, strict=True)))
