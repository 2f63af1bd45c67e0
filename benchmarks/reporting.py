"""What every benchmark shares: its options, a description of the machine, and the page that it writes."""

import argparse
import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--only", nargs="+", metavar="PART", help="run these parts, and keep the page's others")
    parser.add_argument("--output", type=Path, default=Path("build/results"), help="folder for pages and plots")
    return parser


def real_data() -> Path | None:
    return Path(os.environ["RELSUB_DATA"]) if os.environ.get("RELSUB_DATA") else None


def machine(*packages: str) -> str:
    import jax

    info = Path("/proc/cpuinfo")
    names = (
        [line.split(": ")[1] for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    )
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", *packages))
    devices = f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores; JAX devices: {devices}; "
        f"Python {platform.python_version()}, {versions}"
    )


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def peak_megabytes() -> float:
    """Of this process alone. On Linux `getrusage` would include the peak of its parent."""
    status = Path("/proc/self/status")
    if status.exists():
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if "VmHWM" in line) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


UNCACHED = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}


def run(module: str, *arguments: Any) -> Any:
    """Run a module in a new process with no compilation cache, and read the JSON that it prints last."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=UNCACHED, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def cell(value: Any) -> str:
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    return "-" if np.isnan(value) else f"{value:,.0f}" if 100 <= abs(value) < 1e10 else f"{value:.3g}"


class Page:
    """A Markdown page that is written anew after each addition, so a run that is cut short loses nothing."""

    def __init__(self, folder: Path, name: str, title: str, command: str, *packages: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self._path = folder, folder / f"{name}.md"
        self._head = f"# {title}\n\nWritten by `{command}` on: {machine(*packages)}."
        self._sections: dict[str, list[str]] = {}
        self._current: list[str] = []

    def fill(self, parts: Mapping[str, Callable[[], object]], only: Sequence[str] | None) -> None:
        """Run all the parts, or only some, whose sections then replace those of the same headings."""
        if unknown := set(only or ()) - parts.keys():
            sys.exit(f"There is no part {unknown.pop()!r}. Choose from {', '.join(parts)}.")
        if only and self._path.exists():
            for section in re.split(r"\n\n(?=## )", self._path.read_text(encoding="utf-8").strip())[1:]:
                self._sections[section.splitlines()[0]] = [section]
        for name in only or parts:
            parts[name]()

    def add(self, *parts: str) -> None:
        print(*parts, sep="\n\n", end="\n\n", flush=True)
        if parts[0].startswith("## "):
            self._sections[parts[0]] = self._current = []
        self._current += parts
        texts = [self._head, *(part for section in self._sections.values() for part in section)]
        self._path.write_text("\n\n".join(texts) + "\n", encoding="utf-8")

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = [headings, ["---"] * len(headings), *([cell(value) for value in row] for row in rows)]
        self.add("\n".join(f"| {' | '.join(line)} |" for line in lines))

    def figure(self, figure: Any, name: str, caption: str) -> None:
        figure.savefig(self._path.with_name(f"{name}.png"), dpi=90)
        self.add(f"![{caption}]({name}.png)")


def against(value: float, sign: str, target: float) -> str:
    """A measure beside its target."""
    met = value >= target if sign == "≥" else value <= target
    return f"{cell(float(value))} ({sign} {target:g}{'' if met else ', **missed**'})"


def panels(rows: int, columns: int, width: float = 3.8) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)
