"""Every fitter behind one call, from NumPy arrays to estimates. Run as a script, it times one in a process of its own.

Nothing is imported until a contender needs it, so a process pays for its own imports only.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.reporting import peak_megabytes, seconds

Arrays = dict[str, Any]
OURS = ("Auto", "Full", "RDS", "RDCS")
PEERS = ("SurPyval", "lifelines", "SciPy", "survival")


def _ours(name: str, family: str, a: Arrays) -> dict[str, float]:
    import relsub_jax as rs

    covariates = {f"x{j}": column for j, column in enumerate(a["x"])} if "x" in a else None
    data = rs.Lifetimes(a["time"], failed=a["failed"], entry=a.get("entry"), covariates=covariates)
    distribution = rs.GLFP(pi=float(a["pi"])) if family == "GLFP" else getattr(rs, family)()
    if name == "compare":
        return rs.compare(data).loglik.to_dict()
    method = getattr(rs, name)(**({"r": 1000} if name.startswith("RD") else {}))
    return rs.fit(data, rs.AFT(distribution) if covariates else distribution, method=method).params


def _coefficients(values: Any) -> dict[str, float]:
    return {f"x{j}": float(value) for j, value in enumerate(values)}


def _surpyval(family: str, a: Arrays) -> dict[str, float]:
    import surpyval

    common = {"c": (~a["failed"]).astype(int), "tl": a.get("entry")}
    if "x" in a:
        scale, shape, *slopes = surpyval.WeibullAFT.fit(a["time"], a["x"].T, **common).params
        return {"shape": shape, "scale": scale} | _coefficients(-np.array(slopes))
    found = getattr(surpyval, family).fit(a["time"], **common).params
    return {"shape": found[1], "scale": found[0]} if family == "Weibull" else {"rate": found[0]}


def _lifelines(family: str, a: Arrays) -> dict[str, float]:
    import lifelines

    if "x" in a:
        import pandas as pd

        frame = pd.DataFrame(
            {f"x{j}": x for j, x in enumerate(a["x"])} | {k: a[k] for k in ("time", "failed", "entry")}
        )
        found = lifelines.WeibullAFTFitter().fit(frame, "time", "failed", entry_col="entry").params_
        shape, scale = np.exp([found["rho_", "Intercept"], found["lambda_", "Intercept"]])
        return {"shape": shape, "scale": scale} | _coefficients(found["lambda_", f"x{j}"] for j in range(len(a["x"])))
    found = getattr(lifelines, f"{family}Fitter")().fit(a["time"], a["failed"], entry=a.get("entry"))
    return {"shape": found.rho_, "scale": found.lambda_} if family == "Weibull" else {"rate": 1 / found.lambda_}


def _scipy(family: str, a: Arrays) -> dict[str, float]:
    from scipy import stats

    data = stats.CensoredData.right_censored(a["time"], ~a["failed"])
    found = (stats.weibull_min if family == "Weibull" else stats.expon).fit(data, floc=0)
    return {"shape": found[0], "scale": found[2]} if family == "Weibull" else {"rate": 1 / found[1]}


def _survival(family: str, a: Arrays) -> dict[str, float]:
    import survival

    found = survival.survreg("Surv(time, failed) ~ 1", {"time": a["time"], "failed": a["failed"]}, dist=family.lower())
    location = float(np.ravel(found.coefficients)[0])
    if family == "Exponential":
        return {"rate": np.exp(-location)}
    return {"shape": 1 / float(np.ravel(found.scale)[0]), "scale": np.exp(location)}


def fit(name: str, family: str, a: Arrays) -> dict[str, float]:
    if name in (*OURS, "compare"):
        return _ours(name, family, a)
    if name == "baseline":
        from benchmarks import baseline

        return baseline.fit(family, float(a["pi"]), a["time"], a["failed"], a.get("entry"))
    return dict(zip(PEERS, (_surpyval, _lifelines, _scipy, _survival), strict=True))[name](family, a)


def _measure(name: str, family: str, path: str, repeat: bool, imported: bool) -> dict[str, Any]:
    with np.load(path) as stored:
        arrays = dict(stored)
    began = time.perf_counter()
    try:
        params = {key: float(value) for key, value in fit(name, family, arrays).items()}
    except Exception as error:
        return {"error": type(error).__name__}
    first = time.perf_counter() - began
    # A peer compiles nothing, so once it is imported a slow first call is a warm one.
    slow = name in PEERS and first > 5 and imported
    warm = seconds(lambda: fit(name, family, arrays)) if repeat and not slow else first
    if repeat and warm < 1:
        warm = seconds(lambda: fit(name, family, arrays), int(np.clip(1 / warm, 3, 15)))
    return {"params": params, "first": first, "warm": warm, "peak": peak_megabytes(), "rows": len(arrays["time"])}


def main(name: str, family: str, budget: str, *paths: str) -> None:
    """Fit files of rising size, and stop before a fit that would take longer than the budget in seconds."""
    warnings.simplefilter("ignore")
    found: dict[str, Any] = {}
    last = None
    for path in paths:
        rows = int(Path(path).stem.split("-")[-1])
        if last and last["warm"] * rows / last["rows"] > float(budget) and rows >= 10**6:
            break
        found[path] = result = _measure(name, family, path, repeat=float(budget) > 0, imported=bool(found))
        last = last if "error" in result else result
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
