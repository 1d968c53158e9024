"""Simulated data, and naive row-level versions of the estimators."""
