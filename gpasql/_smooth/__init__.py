"""Turns cell moments into curves: window sums, cross-validation and standard errors."""
