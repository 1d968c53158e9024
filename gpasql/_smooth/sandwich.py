"""The robust covariance of coefficients, for controls and for additive models.

    Var β = bread⁻¹ meat bread⁻¹,    meat = Σ r² x xᵀ · N / (N - k)

With G clusters, the meat is Σ s sᵀ · G / (G - 1) · (N - 1) / (N - k), where s is a cluster's Σ r x.
These are the estimates that Stata and statsmodels call HC1 and CR1.
"""

import numpy as np

from gpasql._core.arrays import Bools, Floats, Ints

#: A level with fewer rows, or fewer clusters, leaves too few residuals to show its own noise.
FEWEST = 10


def meat_of_rows(squares: Floats, rows: float, residual_df: float) -> Floats:
    """From Σ r² x xᵀ. It is NaN if the fit has left no freedom to estimate it."""
    return squares * (rows / residual_df if residual_df > 1 else np.nan)


def meat_of_clusters(scores: Floats, rows: float, residual_df: float) -> Floats:
    """From s, by cluster and column."""
    clusters, correction = len(scores), np.nan
    if clusters > 1 and residual_df > 1:
        correction = clusters / (clusters - 1) * (rows - 1) / residual_df
    return np.asarray(scores.T @ scores * correction)


def sandwich(inverse_bread: Floats, meat: Floats) -> Floats:
    return inverse_bread @ meat @ inverse_bread.T


def has_few_clusters(counts: Ints, clusters: int) -> Bools:
    """Whether each level lies in too few of them to have a standard error."""
    return counts < min(FEWEST, clusters)
