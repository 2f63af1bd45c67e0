"""Lifetime families: one family per file, each with its traits."""
