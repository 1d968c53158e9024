"""How noisy an additive model's rows are: overall, in the sandwich's meat M, and for each curve.

    φ = Σ r² / Σ W,    φⱼ = tr(Pⱼ A⁻¹ M A⁻¹) / tr(Pⱼ A⁻¹ H A⁻¹)

Uneven noise and clusters both move a curve's φⱼ away from φ.
"""

import numpy as np

from gpasql._additive.scans.row_sums import RowSums
from gpasql._additive.solving.reml import Penalty
from gpasql._core.arrays import Bools, Floats
from gpasql._smooth import sandwich

# A curve whose rows happen to have no noise is still taken to have this share of the usual.
_LEAST_NOISE = 1e-3
# However precise the fit, an event counts as at least this share of the mean of y.
_LEAST_EVENT = 1e-6
# A fit that is exact but for rounding leaves this share of the square of y.
_ROUNDING = 1e-24


def usual_noise(sums: RowSums, edf: float) -> float:
    """φ."""
    totals, information, weight = sums.totals, sums.information[0, 0], sums.weight[0]
    noise = totals.squares / information
    noise *= max(totals.rows / max(totals.rows - edf, 1), _to_binomial(sums))
    squares_of_y = totals.y / weight * totals.y + abs(totals.null_deviance)
    return float(max(noise, _ROUNDING * squares_of_y / information * weight / totals.rows, 1e-300))


def prior_noise(sums: RowSums) -> float:
    """Under a link, a φ that is not too large for any rows.

    Where y ranges widely, φ itself is that of its large values. This is at most that of a count
    whose events are the size of y's smallest values.
    """
    totals, weight = sums.totals, sums.weight[0]
    if not totals.reciprocals:
        return 1.0
    of_events = totals.reciprocals / totals.squared_reciprocals * weight / totals.rows
    return float(max(min(usual_noise(sums, 1), of_events), _LEAST_EVENT * totals.y / totals.rows))


def meat(sums: RowSums, edf: float) -> Floats:
    rows = sums.totals.rows
    residual_df = max(rows - edf, 2)
    if sums.folds is None:
        return sandwich.meat_of_rows(sums.squares, rows, residual_df)
    scores, weight, _ = sums.folds
    # What is left of the whole score belongs to no cluster.
    centred = scores - np.outer(weight / weight.sum(), sums.score)
    return np.nan_to_num(sandwich.meat_of_clusters(centred, rows, residual_df))


def noise_by_curve(
    penalties: list[Penalty], inverse: Floats, free: Bools, sums: RowSums, edf: float
) -> Floats:
    """φⱼ. `inverse` is A⁻¹, over the `free` columns."""
    usual, noises = usual_noise(sums, edf), []
    matrices = [each[np.ix_(free, free)] for each in (meat(sums, edf), sums.information)]
    for penalty in penalties:
        of_bends = penalty.bends @ inverse[penalty.span]
        weights = of_bends.T @ of_bends
        seen, expected = (np.vdot(weights, each) for each in matrices)
        own = seen / expected * _to_binomial(sums) if expected > 0 else usual
        noises.append(max(own, _LEAST_NOISE * usual))
    return np.array(noises)


def _to_binomial(sums: RowSums) -> float:
    """Zeros and ones have their binomial variance, even if the fit separates them and leaves no
    residuals. This is the factor by which those fall short."""
    totals = sums.totals
    if totals.not_binary or not totals.plain_squares:
        return 1.0
    return max(totals.plain_variance / totals.plain_squares, 1.0)
