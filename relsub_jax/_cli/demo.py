"""``relsub demo``: every method on one simulated fleet."""

import textwrap
import time

import click

from relsub_jax._estimators.methods import RDCS, RDS, Auto, Full, Method, Uniform
from relsub_jax._families.classical import Weibull
from relsub_jax._fitting.fit import fit_source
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
    rows = [["method", "shape", "std. error", "scale", "std. error", "from the MLE", "first run", "warm run"]]
    exact, notes = None, []
    for name, method in _METHODS.items():
        times = []
        try:
            for _ in range(2):
                began = time.perf_counter()
                # A source of its own, so that no run has the digest that an earlier one made.
                with doing(f"fitting by {name}"):
                    result = fit_source(Source(data._table), Weibull(), method, seed)
                times.append(f"{1000 * (time.perf_counter() - began):,.0f} ms")
        except FitError as error:
            rows.append([name, *"-" * 7])
            notes.append(f"{name} has no estimate. {error}")
            continue
        exact = exact or result
        notes += [f"{name}: {message}" for message in result.warnings]
        distance = max(abs(value - exact.params[key]) / exact.stderr[key] for key, value in result.params.items())
        cells = [
            cell for key, value in result.params.items() for cell in (number(value), number(result.stderr[key], 3))
        ]
        rows.append([name, *cells, f"{number(distance, 2)} SE", *times])
    notes.append("SE is the exact fit's standard error. A first run includes compiling, or loading compiled code.")
    click.echo("\n\n".join([aligned(rows), *(textwrap.fill(note, 100) for note in notes)]))
