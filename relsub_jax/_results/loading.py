"""Load saved fits. That builds only known classes, and imports and runs nothing that a file names."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from relsub_jax._estimators.methods import METHODS, Auto
from relsub_jax._families import parameters
from relsub_jax._families.base import AbstractDistribution
from relsub_jax._families.catalogue import FAMILIES
from relsub_jax._model.regression import AFT, PH, Distribution, baseline_of
from relsub_jax._model.shape_by import shape_field
from relsub_jax._results.estimates import Maximum, RememberedRows
from relsub_jax._results.misfit import DeferredMisfit, Misfit
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.storage import FORMAT, VERSION
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.errors import DataError


def load(path: str | os.PathLike[str], *, family: AbstractDistribution | None = None) -> Any:
    """Read a `Fit`, or the result of `fit_modes`, that its `save` wrote.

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
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved fit. Give a file written by Fit.save or --save.")
    if content.get("version") not in range(1, VERSION + 1):
        raise DataError(
            f"{path} has format version {content.get('version')!r}, and this release reads 1 to {VERSION}. "
            "Upgrade relsub_jax."
        )
    try:
        return _build_system(content, family) if "modes" in content else _build(content, family)
    except DataError as error:
        raise DataError(f"Cannot load {path}. {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{path} is damaged ({type(error).__name__}: {error}). Fit and save it again.") from None


def _build_law(saved: dict[str, Any], own: AbstractDistribution | None) -> Distribution:
    name = saved["family"]
    if saved["built_in"]:
        family = {cls.__name__: cls for cls in FAMILIES.values()}[name]()._family
    elif own is None:
        raise DataError(f"It is a fit of your own family. Load it in Python with family={name}().")
    else:
        family = baseline_of(own)._family
    expected = (name, sorted(saved["parameters"]), saved["kinds"], saved["constants"])
    found = (family.cls.__name__, sorted(family.names), list(family.kinds), {k: repr(v) for k, v in family.constants})
    if found != expected:
        raise DataError(f"Its family, parameters, kinds and constants are {expected}, not {found}.")
    # Under shape_by, the shapes are among the coefficients.
    absent = shape_field(family) if saved.get("shape_by") else None
    values = [None if parameter == absent else float(saved["parameters"][parameter]) for parameter in family.names]
    for parameter, kind, value in zip(family.names, family.kinds, values, strict=True):
        parameters.check_value(parameter, kind, value)
    if "link" not in saved:
        return family.build(values)
    link = {regression._link.name: regression for regression in (AFT, PH)}[saved["link"]]
    coefficients = {term: saved["coefficients"][term] for term in saved["terms"]}
    options = {name: saved[name] for name in ("reference", "origin")} | {
        n: saved.get(n) for n in ("stress", "shape_by")
    }
    law = link(family.build(values), coefficients, **options)
    if [*law._shapes, *(coefficient.name for coefficient in law._predictor.coefficients)] != saved[
        "terms"
    ] or coefficients != saved["coefficients"]:
        raise ValueError("the coefficients do not match their terms")
    return law


def _build_system(content: dict[str, Any], family: AbstractDistribution | None) -> SystemFit:
    fits = {saved["mode"][1]: _build(saved, family) for saved in content["modes"].values()}
    if not fits:
        raise ValueError("there are no modes")
    return SystemFit(fits, (np.array(content["running"]["ages"], float), np.array(content["running"]["units"], float)))


def _build(content: dict[str, Any], family: AbstractDistribution | None) -> Fit:
    names, options, drawn = tuple(content["estimated"]), dict(content["method"]), content["subsample"]
    misfit = content.get("misfit")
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
        _mode=(str(mode[0]), mode[1]) if (mode := content.get("mode")) else None,
        _design_effect=content.get("design_effect") and float(content["design_effect"]),
        _evidence=DeferredMisfit(
            misfit and Misfit(*np.array([misfit[name] for name in Misfit._fields], float).tolist())
        ),
        _subsample=drawn
        and RememberedRows(
            np.array(drawn["time"], float), np.array(drawn["failed"], bool), np.array(drawn["weight"], float)
        ),
    )
    if not names or list(names) != [name for name in fit._all_values if name in names]:
        raise ValueError(f"the estimated parameters {names} are not the distribution's")
    return fit
