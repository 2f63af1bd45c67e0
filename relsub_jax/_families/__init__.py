"""Lifetime families: one law a file, each with its traits."""
