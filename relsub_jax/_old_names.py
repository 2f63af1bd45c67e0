"""Keep pickles opening after a class has moved.

A pickle names each class by its module, and ours are private modules. This table says where every class that a
released version could put into a pickle lives now. To move or rename such a class, add a line here.
"""

import importlib
import sys
import types

_MOVED = {
    "_distributions.base.AbstractDistribution": "_families.base.AbstractDistribution",
    "_distributions.families.Exponential": "_families.classical.Exponential",
    "_distributions.families.Weibull": "_families.classical.Weibull",
    "_fitting.result.Fit": "_results.single_fit.Fit",
    "_fitting.result.Maximum": "_results.estimates.Maximum",
    "_fitting.result.Subsample": "_results.estimates.RememberedRows",
    "_methods.choices.Auto": "_estimators.methods.Auto",
    "_methods.choices.Full": "_estimators.methods.Full",
    "_methods.choices.RDS": "_estimators.methods.RDS",
}
"""From the old module and name of a class to its present ones, both within the package."""


def install() -> None:
    """Make each old name importable. An old module that no longer exists gets an empty stand-in."""
    for old, new in _MOVED.items():
        old_module, _, old_name = f"relsub_jax.{old}".rpartition(".")
        new_module, _, new_name = f"relsub_jax.{new}".rpartition(".")
        moved = getattr(importlib.import_module(new_module), new_name)
        module = sys.modules.setdefault(old_module, types.ModuleType(old_module))
        setattr(module, old_name, moved)
