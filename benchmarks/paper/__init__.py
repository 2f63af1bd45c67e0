"""Every table and figure of Ruan et al. (2024), from this library."""
