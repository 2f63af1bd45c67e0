"""What every estimator returns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from relsub_jax._engine.newton import FLAT, Solution, Status, inverse
from relsub_jax._model.coordinates import Model
from relsub_jax._model.rows import Rows
from relsub_jax._runtime.arrays import Array, namespace, pick


class Result(NamedTuple):
    """An estimate in the solver's coordinates. Failure is in its status."""

    model: Model
    maxima: Solution
    """All that were found, the estimate first."""
    covariance: Float[Array, "p p"]
    """About the exact estimate."""
    exact: Bool[Array, ""]
    value_error: Float[Array, ""]
    """How far off the differences between the maxima's log-likelihoods may be."""
    passes: Int[Array, ""]
    """The number of scoring passes over the data."""
    rows: Rows | None = None
    """The weighted rows that stood for the data."""
    within_tolerance: bool | None = None
    """For an estimate on a digest."""

    @property
    def best(self) -> Solution:
        return pick(self.maxima, 0)

    def unless(self, condition: Bool[Array, ""] | bool, status: Status) -> "Result":
        """The same, but failed for a reason if a condition holds."""
        return self._replace(maxima=self.maxima.unless(condition, status))

    def with_proven_spike(self) -> "Result":
        """A spike that is ranked above a sound maximum has gained too much for chance, and is a true mode."""
        xp, status = namespace(self), self.maxima.status
        sound = (status <= Status.SINGULAR) & (status != Status.SPIKE)
        curved = xp.linalg.eigvalsh(xp.nan_to_num(self.best.information))[0] > FLAT
        proven = (status[0] == Status.SPIKE) & sound.any() & curved
        return self.unless(proven & (xp.arange(len(status)) == 0), Status.REGULAR)

    @property
    def added_error(self) -> Float[Array, ""]:
        """The root mean square distance from the exact estimate, in standard errors, where it is greatest."""
        xp, root = namespace(self), inverse(self.best.information, power=-0.5)
        ratio = root @ self.covariance @ root
        return xp.sqrt(xp.abs(xp.linalg.eigvalsh(xp.where(xp.isfinite(ratio), ratio, 1e300))).max())


def exact_result(model: Model, maxima: Solution) -> Result:
    size = model.form.size
    return Result(model, maxima, np.zeros((size, size)), np.array(True), np.array(0.0), np.array(0))
