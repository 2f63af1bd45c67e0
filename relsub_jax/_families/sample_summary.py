"""A rough picture of a sample, from which the families take their starting values."""

from collections.abc import Callable, Sequence

from relsub_jax._runtime.arrays import Array, namespace


class SampleSummary:
    """Where the failures lie and how much exposure they came from. All ages are logarithms.

    A failure between inspections is given at one age inside its interval. An age of 0 is minus infinity. An
    entry may be given as a survivor of negative weight.
    """

    def __init__(self, log_time: Array, log_entry: Array | None, failed: Array, weight: Array) -> None:
        self.xp = xp = namespace(log_time, failed, weight)
        live = (weight != 0) & (log_time > -xp.inf)
        self._weight = xp.where(live, weight, 0.0)
        self._failures = xp.where(failed, self._weight, 0.0)
        self.n_failed = self._failures.sum()
        share = self._failures / xp.maximum(self.n_failed, 1e-300)
        self.typical = (share * xp.where(live, log_time, 0.0)).sum()
        self._time = xp.where(live, log_time, self.typical)
        self._entry = None if log_entry is None else xp.where(live, log_entry, self.typical)
        self.first = xp.minimum(xp.where(self._failures > 0, self._time, xp.inf).min(), self.typical)
        self.last = self._time.max()
        deviation = xp.sqrt((share * (self._time - self.typical) ** 2).sum())
        self.shape = 1 / xp.maximum(xp.maximum(deviation / 1.3, (self.last - self.typical) / 4), 0.1)
        """A Weibull shape that suits the failures' spread, and puts no great hazard on the oldest unit."""

    def exposure(self, curve: Callable[[Array], Array]) -> Array:
        """The total rise of a curve of log age over the time watched. Several curves lie along the first axis."""
        rise = curve(self._time) - (0.0 if self._entry is None else curve(self._entry))
        return self.xp.maximum(rise @ self._weight, 1e-300)

    def log_scale(self, shape: Array | float, share: Array | float = 1.0) -> Array:
        """The Weibull scale at which, with each shape, a share of the failures is expected."""
        exposure = self.exposure(lambda age: self.xp.exp(self.xp.tensordot(self.xp.asarray(shape), age - self.last, 0)))
        return self.last + self.xp.log(exposure / self.xp.maximum(share * self.n_failed, 1e-300)) / shape

    def failure_quantiles(self, levels: Sequence[float] | Array) -> Array:
        xp = self.xp
        order = xp.argsort(self._time)
        places = xp.searchsorted(xp.cumsum(self._failures[order]), xp.asarray(levels) * self.n_failed)
        return self._time[order][xp.minimum(places, len(order) - 1)]
