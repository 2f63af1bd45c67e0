"""`fit` on the host: the choice of estimator, checks and errors, and the making of a `Fit`."""
