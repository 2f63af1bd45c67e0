"""The digest and the subsamples against our own exact fit: error against time."""

import time
from typing import Any

import numpy as np

import relsub_jax as rs
from benchmarks import fleets
from benchmarks.reporting import Page, panels

_FLOOR = 1e-4
_SIZES = (1000, 4000, 16_000, 64_000)


def _lines(optimal: type[rs.RDS | rs.RDCS]) -> dict[str, list[Any]]:
    return {
        "Uniform, r = 64,000 to 256,000": [rs.Uniform(r) for r in (64_000, 128_000, 256_000)],
        "RDS or RDCS, r = 1,000 to 64,000": [optimal(r) for r in _SIZES],
        "with the control variate, r0 = r / 2": [optimal(r, r // 2, control_variate=True) for r in _SIZES],
        "Auto, on the digest": [rs.Auto()],
    }


def _points(data: rs.Lifetimes, family: Any, methods: list[Any], seeds: int) -> dict[Any, tuple[float, float]]:
    """Each method's median milliseconds and RMS error. They take turns, so that all meet the same machine."""
    exact = rs.fit(data, family, method=rs.Full())
    times, errors = np.zeros((2, seeds, len(methods)))
    for seed, index in np.ndindex(times.shape):
        began = time.perf_counter()
        fresh = rs.Lifetimes(data.time, failed=data.failed, entry=data.entry)
        fit = rs.fit(fresh, family, method=methods[index], seed=seed)
        times[seed, index], errors[seed, index] = time.perf_counter() - began, np.mean(fleets.distance(fit, exact) ** 2)
    points = zip(1000 * np.median(times, axis=0), np.maximum(np.sqrt(errors.mean(axis=0)), _FLOOR), strict=True)
    return dict(zip(methods, points, strict=True))


def error_against_time(n: int, seeds: int, page: Page) -> None:
    figure, axes = panels(1, 3)
    cases = (("Weibull", 0.9, rs.RDS), ("Weibull", 0.9993, rs.RDCS), ("GLFP", 0.9, rs.RDS))
    for ax, (family, censoring, optimal) in zip(axes[0], cases, strict=True):
        law, lines = fleets.law(family, censoring), _lines(optimal)
        methods = [rs.Full(), *(method for line in lines.values() for method in line)]
        points = _points(rs.Scenario(law, n, censoring).sample(), fleets.to_fit(law), methods, seeds)
        for label, line in lines.items():
            ax.plot(*zip(*map(points.__getitem__, line), strict=True), "o-", label=label)
        ax.axvline(points[rs.Full()][0], color="black", label="Full, with no error")
        ax.set(yscale="log", xlim=0, xlabel="Warm time (ms)", ylabel="RMS error (standard errors)")
        ax.set_title(f"{family}, {censoring:.2%} censored")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize=8)
    page.add(
        "## Digest, subsample or exact fit?",
        f"Error about the MLE of {n:,} simulated units, over {seeds} seeds. A smaller one is drawn at {_FLOOR:g}.",
    )
    page.figure(figure, "error_against_time", "Error against time")
