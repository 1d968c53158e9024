"""The statistics that all methods share: local polynomials, their weights, and bands."""
