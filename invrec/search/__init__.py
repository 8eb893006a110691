"""A query in, verdicts out. No estimators."""
