"""What the methods may ask of their data."""

from typing import NamedTuple, Protocol

from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Goal, Solution
from relsub_jax._engine.passes import Scoring
from relsub_jax._engine.rows import Rows
from relsub_jax._flow import Array, Flow


class Census(NamedTuple):
    """Pairs are for the failures and then the survivors. Rows with a count of 0 are left out."""

    rows: Array
    units: Array
    n_levels: int
    """The number of labels, over all covariates, that a subsample must not lose."""


class Design(NamedTuple):
    """A subsample of at most `size` rows."""

    size: int
    keep: Array
    """Whether every failure, and whether every survivor, is taken as it is."""
    expected: Array
    """For each stream, the number of draws that it is expected to make."""
    stratified: bool
    """Whether it makes exactly that many. If not, the draws are independent picks from the mixture of streams."""
    scoring: Scoring | None = None
    with_totals: bool = False


class Sample(NamedTuple):
    """Weighted rows that stand for the whole data."""

    rows: Rows
    source: "Summable"
    totals: Array | None
    """The whole data's log-likelihood and gradient where they were scored, if the design asked for them."""
    sound: Array
    """Whether every score was finite."""


class Summable(Protocol):
    def solve(self, model: Model, goal: Goal) -> Solution: ...

    def solve_many(self, model: Model, goal: Goal) -> Solution:
        """Solve from each of a stack of starts, and stack the solutions."""

    def moments(self, model: Model, theta: Array, control: Array | None, kept: Array) -> Array:
        """See `passes.moments`."""


class Source(Summable, Protocol):
    flow: Flow
    census: Census
    n_rows: int
    """A bound on the number of rows that is known without tracing."""
    dear: bool
    """Whether each pass reads files again."""

    def draw(self, design: Design, turn: Array) -> Sample:
        """The same seed and `turn` give the same draws. A design without scoring is drawn in turn 0."""

    def of(self, rows: Rows) -> Summable:
        """Some rows, as a source of the same kind."""
