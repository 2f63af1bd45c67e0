"""Save and load fits as JSON. Loading builds only known classes, and imports and runs nothing that a file names."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from relsub_jax._distributions import coding, parameters
from relsub_jax._distributions.base import AbstractDistribution
from relsub_jax._distributions.catalogue import FAMILIES
from relsub_jax._distributions.regression import AFT, PH, AbstractRegression, Distribution, baseline_of
from relsub_jax._errors import DataError
from relsub_jax._files import replacing
from relsub_jax._fitting.result import Fit, Maximum, Subsample
from relsub_jax._methods.choices import METHODS, Auto

_FORMAT = "relsub_jax fit"
_VERSION = 1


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
        "built_in": family.cls in FAMILIES,
        "parameters": {name: float(getattr(baseline, name)) for name in family.names},
        "kinds": family.kinds,
        "constants": {name: repr(value) for name, value in family.constants},
    }
    if isinstance(law, AbstractRegression):
        coefficients = {name: float(value) for name, value in law.coefficients.items()}
        described |= {"link": law._link, "coefficients": coefficients, "reference": law.reference, "origin": law.origin}
        # Tools may reorder the keys of a JSON object, so the order is a list.
        described["terms"] = list(coefficients)
    return described


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "distribution": _describe_law(fit.distribution),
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
        "subsample": fit._subsample and fit._subsample._asdict(),
    }
    lines = (f" {json.dumps(key)}: {json.dumps(jsonable(value), allow_nan=False)}" for key, value in content.items())
    with replacing(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load(path: str | os.PathLike[str], *, family: AbstractDistribution | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Parameters
    ----------
    path : path
    family : AbstractDistribution, optional
        For a fit of your own family, an instance of it, since the file holds no code.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from relsub_jax import Exponential, Lifetimes, fit
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit(Lifetimes([2, 8], failed=[1, 0]), Exponential()).save(path := pathlib.Path(folder, "fit.json"))
    ...     load(path)
    <Fit of Exponential: rate=0.1>
    """
    try:
        content = json.loads(Path(path).expanduser().read_bytes())
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not whole JSON ({error}). Give a file written by Fit.save or --save.") from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise DataError(f"{path} is not a saved fit. Give a file written by Fit.save or --save.")
    if content.get("version") != _VERSION:
        raise DataError(
            f"{path} has format version {content.get('version')!r}, and this release reads version {_VERSION}. "
            "Upgrade relsub_jax."
        )
    try:
        return _build(content, family)
    except DataError as error:
        raise DataError(f"Cannot load {path}. {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{path} is damaged ({type(error).__name__}: {error}). Fit and save it again.") from None


def _build_law(saved: dict[str, Any], own: AbstractDistribution | None) -> Distribution:
    name = saved["family"]
    if saved["built_in"]:
        family = {cls.__name__: cls for cls in FAMILIES}[name]()._family
    elif own is None:
        raise DataError(f"It is a fit of your own family. Load it in Python with family={name}().")
    else:
        family = baseline_of(own)._family
    expected = (name, sorted(saved["parameters"]), saved["kinds"], saved["constants"])
    found = (family.cls.__name__, sorted(family.names), list(family.kinds), {k: repr(v) for k, v in family.constants})
    if found != expected:
        raise DataError(f"Its family, parameters, kinds and constants are {expected}, not {found}.")
    values = [float(saved["parameters"][parameter]) for parameter in family.names]
    for parameter, kind, value in zip(family.names, family.kinds, values, strict=True):
        parameters.check_value(parameter, kind, value)
    if "link" not in saved:
        return family.build(values)
    link = {"AFT": AFT, "PH": PH}[saved["link"]]
    coefficients = {term: saved["coefficients"][term] for term in saved["terms"]}
    law = link(family.build(values), coefficients, reference=saved["reference"], origin=saved["origin"])
    if coding.terms(law._coding) != saved["terms"] or coefficients != saved["coefficients"]:
        raise ValueError("the coefficients do not match their terms")
    return law


def _build(content: dict[str, Any], family: AbstractDistribution | None) -> Fit:
    names, options, drawn = tuple(content["estimated"]), dict(content["method"]), content["subsample"]
    method = {cls.__name__: cls for cls in METHODS}[options.pop("name")](**options)
    sampling, subsampling = (
        np.array(content[key], dtype=float).reshape(len(names), len(names))
        for key in ("sampling_covariance", "subsampling_covariance")
    )
    fit = Fit(
        distribution=_build_law(content["distribution"], family),
        method=method,
        loglik=float(content["loglik"]),
        status=str(content["status"]),
        n_units=int(content["n_units"]),
        n_failed=int(content["n_failed"]),
        other_maxima=tuple(
            Maximum({name: float(m["params"][name]) for name in names}, float(m["loglik"]), str(m["status"]))
            for m in content["other_maxima"]
        ),
        warnings=tuple(map(str, content["warnings"])),
        _names=names,
        _sampling=sampling,
        _subsampling=subsampling,
        _exact=bool(content["exact"]),
        _auto=content["auto_tolerance"] and Auto(content["auto_tolerance"]),
        _scoring_passes=int(content["scoring_passes"]),
        _subsample=drawn
        and Subsample(
            np.array(drawn["time"], float), np.array(drawn["failed"], bool), np.array(drawn["weight"], float)
        ),
    )
    if not names or list(names) != [name for name in fit._all_values if name in names]:
        raise ValueError(f"the estimated parameters {names} are not the distribution's")
    return fit
