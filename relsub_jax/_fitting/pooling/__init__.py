"""Estimate groups whose parameters are drawn from one normal population.

`estimation.py` has the steps in order. `likelihoods.py` evaluates each group's likelihood, `grids.py` tabulates it
where it matters, and `populations.py` weighs the populations that the groups may have come from. `objections.py` has
the refusals and the warnings.
"""
