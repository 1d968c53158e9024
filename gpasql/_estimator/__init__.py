"""The statistics: local polynomials, cross-validation, variances and grids, from moments."""
