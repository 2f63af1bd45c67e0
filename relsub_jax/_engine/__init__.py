"""The numerical engine: passes over rows, random draws of rows, and solvers.

`passes.py` adds a function up over many rows. `derivatives.py`, `scores.py`, `bands.py`, `risks.py` and
`integration.py` hold the kernels that give sums of the likelihood and of related quantities. `draws.py` and
`population.py` take subsamples. `newton.py` maximises any function, and `solve.py` applies it to a model.

Everything here is pure JAX or NumPy. It opens no files, and reports a failure as a `Status`, not as an exception. The
caller must turn on 64-bit mode.
"""
