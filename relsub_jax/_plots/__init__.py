"""Plots of fits against their data. Matplotlib is imported on first use."""
