"""A fit and what it can tell: predictions, bounds, its summary, and its saved form."""
