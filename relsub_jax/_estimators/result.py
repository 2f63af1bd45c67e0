"""The `Result` that every estimator returns, from which `fit` makes a `Fit` and `fit_arrays` an `ArrayFit`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from relsub_jax._engine.newton import FLAT, Solution, Status, inverse, is_maximum
from relsub_jax._engine.principal_axes import principal_axes
from relsub_jax._model.coordinates import Model
from relsub_jax._model.rows import Rows
from relsub_jax._runtime.arrays import Array, namespace, pick


class Result(NamedTuple):
    """An estimate in the solver's coordinates. An estimator raises nothing when it fails, and says so in the status."""

    model: Model
    """The model as it was scaled to the data, which defines those coordinates."""
    maxima: Solution
    """A stack of all the maxima that were found. The first is the estimate."""
    covariance: Float[Array, "p p"]
    """The covariance of this estimate about the exact one. It does not include the data's own sampling error."""
    exact: Bool[Array, ""]
    """Whether this is the exact maximum-likelihood estimate."""
    value_error: Float[Array, ""]
    """How far off the differences between the maxima's log-likelihoods may be."""
    passes: Int[Array, ""]
    """The number of passes over the data that computed scores."""
    rows: Rows | None = None
    """The weighted rows that stood for the data, if any did."""
    within_tolerance: bool | None = None
    """Whether an estimate on a digest is as close to the exact one as was asked. It is None for any other estimate."""

    @property
    def best(self) -> Solution:
        """The maximum that is the estimate."""
        return pick(self.maxima, 0)

    def unless(self, condition: Bool[Array, ""] | bool, status: Status) -> "Result":
        """Return the same result, but with another status if a condition holds."""
        return self._replace(maxima=self.maxima.unless(condition, status))

    def with_proven_spike(self) -> "Result":
        """Accept a mixture's spike as a regular maximum if it is ranked above a maximum of another kind.

        The ranking takes from a spike more than it could gain by chance. One that still comes first is a true failure
        mode, as long as the likelihood curves down from it in every direction.
        """
        if self.model.form.traits.mixture is None:
            return self
        xp = namespace(self)
        status = self.maxima.status
        best_is_spike = status[0] == Status.SPIKE
        beats_another_kind = (is_maximum(status) & (status != Status.SPIKE)).any()
        least_curvature = principal_axes(self.best.information).curvature.min()
        is_proven = best_is_spike & beats_another_kind & (least_curvature > FLAT)
        is_best = xp.arange(len(status)) == 0
        return self.unless(is_proven & is_best, Status.REGULAR)

    @property
    def added_error(self) -> Float[Array, ""]:
        """The root mean square distance from the exact estimate, in standard errors, in the worst direction."""
        xp = namespace(self)
        # With the information J, the eigenvalues of sqrt(J) C sqrt(J) are ratios of added to sampling variance.
        root_of_information = inverse(self.best.information, power=-0.5)
        ratio = root_of_information @ self.covariance @ root_of_information
        finite_ratio = xp.where(xp.isfinite(ratio), ratio, 1e300)
        return xp.sqrt(xp.abs(xp.linalg.eigvalsh(finite_ratio)).max())


def exact_result(model: Model, maxima: Solution) -> Result:
    """Make the result of an exact fit, which adds no error of its own."""
    size = model.form.size
    return Result(
        model,
        maxima,
        covariance=np.zeros((size, size)),
        exact=np.array(True),
        value_error=np.array(0.0),
        passes=np.array(0),
    )
