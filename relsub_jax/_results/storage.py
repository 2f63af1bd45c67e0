"""Save fits as versioned JSON."""

import dataclasses
import json
import os
from typing import Any

import numpy as np

from relsub_jax._families.catalogue import COMPARED, FAMILIES
from relsub_jax._model.regression import AbstractRegression, Distribution, baseline_of
from relsub_jax._results.estimates import AbstractFit
from relsub_jax._runtime.output_files import replacing

FORMAT = "relsub_jax fit"
VERSION = 2
"""Version 2 adds to version 1, and changes nothing in it. A fit that version 1 can hold is still written as that."""


def jsonable(value: Any) -> Any:
    """Plain values for strict JSON, which has null for NaN and no infinity: that is written as text."""
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value


def describe_method(method: Any) -> dict[str, Any]:
    return {"name": type(method).__name__, **dataclasses.asdict(method)}


def _describe_law(law: Distribution) -> dict[str, Any]:
    baseline = baseline_of(law)
    family = baseline._family
    described = {
        "family": family.cls.__name__,
        "built_in": family.cls in FAMILIES.values(),
        "parameters": {name: None if value is None else float(value) for name, value in baseline._given.items()},
        "kinds": family.kinds,
        "constants": {name: repr(value) for name, value in family.constants},
    }
    if isinstance(law, AbstractRegression):
        coefficients = {name: float(value) for name, value in law.coefficients.items()}
        described |= {
            "link": law._link.name,
            "coefficients": coefficients,
            "reference": law.reference,
            "origin": law.origin,
        }
        # Tools may reorder the keys of a JSON object, so the order is a list.
        described["terms"] = list(coefficients)
        described |= {name: value for name in ("stress", "shape_by") if (value := getattr(law, name))}
    return described


def described(fit: AbstractFit) -> dict[str, Any]:
    law, family = _describe_law(fit.distribution), type(baseline_of(fit.distribution))
    newer = {"stress", "shape_by"} & law.keys() or (law["built_in"] and family not in COMPARED.values())
    return {
        "format": FORMAT,
        "version": VERSION if newer else 1,
        "distribution": law,
        "estimated": fit._names,
        "method": describe_method(fit.method),
        "auto_tolerance": fit._auto and fit._auto.tolerance,
        "loglik": fit.loglik,
        "exact": fit._exact,
        "status": fit.status,
        "n_units": fit.n_units,
        "n_failed": fit.n_failed,
        "scoring_passes": fit._scoring_passes,
        "warnings": fit.warnings,
        "other_maxima": [maximum._asdict() for maximum in fit.other_maxima],
        "sampling_covariance": fit._sampling,
        "subsampling_covariance": fit._subsampling,
        "mode": fit._mode,
        "design_effect": fit._design_effect,
        "misfit": fit._misfit and fit._misfit._asdict(),
        "subsample": fit._subsample and fit._subsample._asdict(),
    }


def save(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    lines = (f" {json.dumps(key)}: {json.dumps(jsonable(value), allow_nan=False)}" for key, value in content.items())
    with replacing(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
