"""The common values at which all groups' curves can hold the controls.

    m_g(x; z₀) = m_g(x; z̄_g) + (z₀ - z̄_g)ᵀ β_g

z₀ is the mean over all rows. A group has an effect only for the levels that it holds, so a fixed
effect's shares are taken among the levels that every group has.
"""

from collections.abc import Sequence

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._methods.controls.robinson import Robinson


def overall_means(fits: Sequence[Robinson]) -> Floats:
    """By group and column. A group that cannot be held there has NaN in the column at fault."""
    by_group, factor = np.array([fit.means for fit in fits]), fits[0].factor
    means = np.average(by_group, axis=0, weights=[fit.bins.weight.sum() for fit in fits])
    is_shared = (by_group > 0).all(axis=0)
    for number in range(factor.max() + 1):
        shares = np.where(is_shared, means, 0)[factor == number]
        means[factor == number] = shares / shares.sum() if shares.any() else np.nan
    means[0] = 0  # y
    held_at = np.tile(means, (len(fits), 1))
    for row, fit in zip(held_at, fits, strict=True):
        constant = [j for j, others in fit.collinear.items() if not others]
        is_there = np.isclose(row[constant], fit.means[constant])
        row[constant] = np.where(is_there, row[constant], np.nan)
    return held_at
