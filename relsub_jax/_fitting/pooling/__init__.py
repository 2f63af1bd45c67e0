"""Estimate groups whose parameters are drawn from one normal population.

A group's one or two parameters are a *point*. Its first coordinate, the *height*, measures how many units have failed
by a typical age, and its second is the *shape* (see `_model/group_coordinates.py`). A *population* is a normal
distribution of points, and its *spreads* are its standard deviations. The formulas are in `docs/statistics.md`.

`estimation.py` has the steps in order. `likelihoods.py` evaluates each group's likelihood, `grids.py` tabulates it
where it matters, and `populations.py` weighs the populations that the groups may have come from. `objections.py` has
the refusals and the warnings.
"""
