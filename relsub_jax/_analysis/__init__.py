"""What follows from fits and data: comparisons, groups, forecasts and nonparametric curves."""
