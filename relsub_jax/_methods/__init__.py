"""The estimators, each written once for every kind of source."""
