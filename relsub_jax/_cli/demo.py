"""The ``relsub demo`` command, which fits one simulated fleet by every method and compares accuracy and time."""

import textwrap
import time

import click

from relsub_jax._data.lifetimes import Lifetimes
from relsub_jax._estimators.methods import RDCS, RDS, Auto, Full, Method, Uniform
from relsub_jax._families.weibull import Weibull
from relsub_jax._fitting.fit import fit_source
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.summary import aligned, number
from relsub_jax._runtime.devices import devices
from relsub_jax._runtime.errors import FitError
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.source import Source
from relsub_jax._study.scenario import Scenario

_METHODS: dict[str, Method] = {
    "Full()": Full(),
    "Auto()": Auto(),
    "RDCS(r=1000)": RDCS(r=1000),
    "RDS(r=1000)": RDS(r=1000),
    "Uniform(r=1000)": Uniform(r=1000),
}
"""The exact fit comes first, because the others are measured from it."""
_HEADINGS = ["method", "shape", "std. error", "scale", "std. error", "from the MLE", "first run", "warm run"]
_NOTE_WIDTH = 100


@click.command()
@click.option("--seed", type=int, default=0, show_default=True, metavar="N", help="Seed of the fleet and subsamples.")
def demo(seed: int) -> None:
    """Simulate a million units, and fit them by each method."""
    law = Weibull(shape=2, scale=4)
    data = Scenario(law, n=10**6, censoring_rate=0.9993).sample(seed)
    click.echo(
        f"A simulated fleet of {data.n_units:,} units with {law!r} lives and late entry.\n"
        f"{data.n_failed:,} have failed ({data.censoring_rate:.2%} censored). Running on: {devices()[0].platform}.\n"
    )

    rows = [_HEADINGS]
    notes = []
    exact = None
    for name, method in _METHODS.items():
        try:
            _, first_seconds = _timed_fit(data, name, method, seed)
            result, warm_seconds = _timed_fit(data, name, method, seed)
        except FitError as error:
            dashes = ["-" for _ in _HEADINGS[1:]]
            rows.append([name, *dashes])
            notes.append(f"{name} has no estimate. {error}")
            continue
        if exact is None:
            exact = result
        times = [f"{1000 * seconds:,.0f} ms" for seconds in (first_seconds, warm_seconds)]
        rows.append([name, *_estimate_cells(result, exact), *times])
        notes += [f"{name}: {message}" for message in result.warnings]

    notes.append("SE is the exact fit's standard error. A first run includes compiling, or loading compiled code.")
    paragraphs = [textwrap.fill(note, _NOTE_WIDTH) for note in notes]
    click.echo("\n\n".join([aligned(rows), *paragraphs]))


def _timed_fit(data: Lifetimes, name: str, method: Method, seed: int) -> tuple[Fit, float]:
    """Fit a Weibull distribution by one method. Returns the fit and the seconds that it took."""
    began = time.perf_counter()
    with doing(f"fitting by {name}"):
        # Each run has a source of its own, so that it cannot reuse the digest that an earlier one made.
        result = fit_source(Source(data._table), Weibull(), method, seed)
    return result, time.perf_counter() - began


def _estimate_cells(result: Fit, exact: Fit) -> list[str]:
    """Format each estimate with its standard error, and then the greatest distance from the exact estimate."""
    cells = []
    distances = []
    for parameter, value in result.params.items():
        cells += [number(value), number(result.stderr[parameter], 3)]
        distances.append(abs(value - exact.params[parameter]) / exact.stderr[parameter])
    return [*cells, f"{number(max(distances), 2)} SE"]
