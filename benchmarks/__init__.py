"""Benchmarks and long studies. Run each from the repository's root, as `python -m benchmarks.NAME --help`."""
