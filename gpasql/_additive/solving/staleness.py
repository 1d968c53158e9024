"""Whether sums that were taken before a step still serve after it.

A step moves η by δ in the rows of some column. To first order, their part in a variance then
changes by the share

    δ² / σ² + 2 δ / (σ √n)    through the squared residuals, for n rows with noise σ
    2 δ                       through W, under a link

Each coefficient's variance changes by the mean of those shares, as it weighs the rows. Two more
things are held to the same scale, as squares of standard errors: the δ² / 2 that Newton's step
leaves under a link, and with clusters the step itself, since a few of them may bear all of it.
"""

import numpy as np

from gpasql._additive.scans.row_sums import RowSums
from gpasql._additive.solving.noise import meat, usual_noise
from gpasql._additive.terms.design import Design
from gpasql._additive.terms.links import IDENTITY, Link
from gpasql._core import runs
from gpasql._core.arrays import Floats

#: The share that is let pass: 2% of a standard error.
TOLERATED = 0.04
# These count as much, in standard errors: the error left by a link, and a step under clusters.
_LINK_ERROR, _CLUSTERED_STEP = 0.1, 0.3


def staleness(
    design: Design,
    link: Link,
    sums: RowSums,
    step: Floats,
    inverse: Floats,
    edf: float,
) -> float:
    """The greatest such share. `inverse` is A⁻¹, and all arrays run over every column."""
    noise = usual_noise(sums, edf)
    information, change = sums.information[0], design.centred(step, sums.weight)
    half_centred = design.centred(inverse, sums.weight)
    covariance = design.centred(half_centred.T, sums.weight)
    unit_variance = np.abs(np.diag(covariance))
    mean_square = abs(step @ sums.information @ step) / information[0]

    # A column's own residuals may be few and small, so it has at least one row's usual noise.
    squares = sums.squares[0] + noise * runs.ratio(information, sums.rows)
    squared_information = sums.weighted_information * runs.ratio(information, sums.weight)
    of_rows = (change**2 + mean_square) * runs.ratio(squared_information, squares)
    # Uneven weights leave fewer rows in effect, and their squares fewer again.
    rows_behind = runs.ratio(sums.rows, information * unit_variance) / sums.unevenness**2
    of_rows += 2 * np.sqrt(np.abs(of_rows) / np.maximum(rows_behind, 1))
    if link is not IDENTITY:
        of_rows += 2 * np.abs(change)

    shares = np.zeros(design.size)
    for columns in design.columns:
        weights = covariance[columns, columns] ** 2 * np.maximum(information[columns], 0)
        whole = np.maximum(weights.sum(axis=1), unit_variance[columns])
        shares[columns] = runs.ratio(weights @ of_rows[columns], whole)

    variance = noise * unit_variance
    if sums.folds:
        variance = np.maximum(
            variance, ((half_centred @ meat(sums, edf)) * half_centred).sum(axis=1)
        )
        shares += TOLERATED * runs.ratio(change**2, variance) / _CLUSTERED_STEP**2
    if link is not IDENTITY:
        left = np.append(mean_square, change[1:] ** 2) / 2
        shares += TOLERATED * runs.ratio(left**2, variance) / _LINK_ERROR**2
    return float(shares.max())
