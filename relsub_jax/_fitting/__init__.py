"""The host layer: checks, precision, the choice of method, errors, and the results that users hold."""
