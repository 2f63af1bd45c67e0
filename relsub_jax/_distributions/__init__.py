"""Lifetime families: one likelihood for each, and the quantities that follow from it."""
