"""A rough picture of a sample, from which the families take their starting values.

Most starts rest on one fact. If the cumulative hazard is ``c * g(t)`` for a known curve g, then the estimate of c from
exact ages is the number of failures over the exposure, which is the total rise of g while the units were under
observation: ``sum(g(exit) - g(entry))``.
"""

from collections.abc import Callable, Sequence

from relsub_jax._runtime.arrays import Array, namespace

_TINY = 1e-300
"""A stand-in for a total of 0, so that a ratio or a logarithm stays finite."""

_DEVIATION_TIMES_SHAPE = 1.3
"""The standard deviation of a Weibull's log life is ``pi / sqrt(6)``, or about 1.3, over its shape."""

_GREATEST_LOG_RISE = 4
"""Under the starting shape, the log cumulative hazard rises at most this much from the typical failure to the end.

This limit and the next were chosen by trial.
"""

_LEAST_INVERSE_SHAPE = 0.1
"""The starting shape is at most 10, even if all the failures are at one age."""


class SampleSummary:
    """A summary of where the failures lie, and of how much exposure they came from. All ages are logarithms.

    A failure between inspections is given at one age inside its interval. An age of 0 is minus infinity. An
    entry may be given as a survivor of negative weight.
    """

    n_failed: Array
    """The total weight of the failures."""
    typical: Array
    """The mean log age of the failures."""
    first: Array
    """The log age of the earliest failure."""
    last: Array
    """The greatest log age of any unit, failed or censored."""
    shape: Array
    """A Weibull shape that suits the failures' spread, and puts no great hazard on the oldest unit."""

    def __init__(self, log_time: Array, log_entry: Array | None, failed: Array, weight: Array) -> None:
        xp = namespace(log_time, failed, weight)
        self.xp = xp
        # Rows of no weight or of age 0 say nothing. A traced array cannot drop them, so they get a harmless age.
        is_used = (weight != 0) & (log_time > -xp.inf)
        self._weight = xp.where(is_used, weight, 0.0)
        self._failure_weight = xp.where(failed, self._weight, 0.0)
        self.n_failed = self._failure_weight.sum()
        share = self._failure_weight / xp.maximum(self.n_failed, _TINY)
        self.typical = (share * xp.where(is_used, log_time, 0.0)).sum()
        self._log_time = xp.where(is_used, log_time, self.typical)
        self._log_entry = None if log_entry is None else xp.where(is_used, log_entry, self.typical)

        failure_ages = xp.where(self._failure_weight > 0, self._log_time, xp.inf)
        self.first = xp.minimum(failure_ages.min(), self.typical)
        self.last = self._log_time.max()

        deviation = xp.sqrt((share * (self._log_time - self.typical) ** 2).sum())
        inverse_shape = xp.maximum(deviation / _DEVIATION_TIMES_SHAPE, (self.last - self.typical) / _GREATEST_LOG_RISE)
        self.shape = 1 / xp.maximum(inverse_shape, _LEAST_INVERSE_SHAPE)

    def exposure(self, curve: Callable[[Array], Array]) -> Array:
        """Sum the rise of a curve of log age from each unit's entry to its exit.

        The function may give several curves at once, along the first axis.
        """
        at_exit = curve(self._log_time)
        at_entry = 0.0 if self._log_entry is None else curve(self._log_entry)
        return self.xp.maximum((at_exit - at_entry) @ self._weight, _TINY)

    def failures(self, is_counted: Callable[[Array], Array]) -> Array:
        """Count the failures whose log ages meet a condition, or each of several along the first axis."""
        return is_counted(self._log_time) @ self._failure_weight

    def failures_or_tiny(self, share: Array | float = 1.0) -> Array:
        """Give a share of the number of failures, kept above 0 so that it can be divided by."""
        return self.xp.maximum(share * self.n_failed, _TINY)

    def log_scale(self, shape: Array | float, share: Array | float = 1.0) -> Array:
        """Give, for each shape, the Weibull log scale at which a share of the failures seen is expected.

        It solves ``scale ** shape = sum(t ** shape - entry ** shape) / (share * n_failed)``.
        """
        xp = self.xp

        def power_of_age(log_t: Array) -> Array:
            # Ages are measured against the oldest, so that no power overflows.
            return xp.exp(xp.tensordot(xp.asarray(shape), log_t - self.last, 0))

        return self.last + xp.log(self.exposure(power_of_age) / self.failures_or_tiny(share)) / shape

    def failure_quantiles(self, shares: Sequence[float] | Array) -> Array:
        """Give the log ages by which these shares of the failures in the sample had occurred."""
        xp = self.xp
        order = xp.argsort(self._log_time)
        failed_so_far = xp.cumsum(self._failure_weight[order])
        positions = xp.searchsorted(failed_so_far, xp.asarray(shares) * self.n_failed)
        return self._log_time[order][xp.minimum(positions, len(order) - 1)]
