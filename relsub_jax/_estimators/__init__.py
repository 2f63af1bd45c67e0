"""The estimators (exact, uniform, RDS and RDCS), each written once for every kind of source."""
