"""A rough picture of a sample, from which the families take their starting values."""

from collections.abc import Callable
from typing import Any

from relsub_jax._flow import Array


class SampleSummary:
    """Where the failures lie and how much exposure they came from. All ages are logarithms.

    A failure between inspections is given at one age inside its interval. An age of 0 is minus infinity.
    """

    def __init__(self, log_time: Array, log_entry: Array | None, failed: Array, weight: Array, xp: Any) -> None:
        self.xp = xp
        live = (weight > 0) & (log_time > -xp.inf)
        self._weight = xp.where(live, weight, 0.0)
        self._failures = xp.where(failed, self._weight, 0.0)
        self.n_failed = self._failures.sum()
        share = self._failures / xp.maximum(self.n_failed, 1e-300)
        self.typical = (share * xp.where(live, log_time, 0.0)).sum()
        self._time = xp.where(live, log_time, self.typical)
        self._entry = None if log_entry is None else xp.where(live, log_entry, self.typical)
        self.last = self._time.max()
        deviation = xp.sqrt((share * (self._time - self.typical) ** 2).sum())
        self.shape = 1 / xp.maximum(xp.maximum(deviation / 1.3, (self.last - self.typical) / 4), 0.1)
        """A Weibull shape that suits the failures' spread, and puts no great hazard on the oldest unit."""

    def exposure(self, curve: Callable[[Array], Array]) -> Array:
        """The total rise of a curve of log age over the time for which the units were watched."""
        rise = curve(self._time) - (0.0 if self._entry is None else curve(self._entry))
        return self.xp.maximum((self._weight * rise).sum(), 1e-300)

    def log_scale(self, shape: Array, share: float = 1.0) -> Array:
        """The Weibull scale at which, with this shape, a share of the failures is expected."""
        exposure = self.exposure(lambda age: self.xp.exp(shape * (age - self.last)))
        return self.last + self.xp.log(exposure / self.xp.maximum(share * self.n_failed, 1e-300)) / shape

    def failure_quantiles(self, levels: tuple[float, ...]) -> Array:
        xp = self.xp
        order = xp.argsort(self._time)
        places = xp.searchsorted(xp.cumsum(self._failures[order]), xp.asarray(levels) * self.n_failed)
        return self._time[order][xp.minimum(places, len(order) - 1)]
