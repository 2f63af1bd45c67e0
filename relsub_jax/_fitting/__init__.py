"""The function `fit`, which turns data and a distribution into a `Fit`, or into an error that says why there is none.

Start with `fit.py`, which lists the steps in order and names the file that does each.
"""
