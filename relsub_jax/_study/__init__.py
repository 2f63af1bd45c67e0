"""Simulated data, and studies that repeat a fit many times."""
