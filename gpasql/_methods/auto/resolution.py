"""Checks "auto" against its rows, and says whether finer cells might fit a curve better.

One sign is a lack of fit (`lack_of_fit.py`). Another is a bandwidth at the narrow end of the
candidates, which is enough to repeat a first round.
"""

from typing import NamedTuple, Self

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._methods.auto.averaging import Smooth
from gpasql._methods.auto.weighted_bins import WeightedBins
from gpasql._smooth.lack_of_fit import Background, ResidualBins, Verdict, lack_of_fit

# A bandwidth under this many cells leans on the narrowest candidate, which spans 4. One under this
# many bins leans on the narrowest that has support.
_RESOLVED_CELLS, _RESOLVED_BINS = 9, 5
# x is tied if this share of the rows lie in bins of one value. Other bins may hold two or three.
_TIED = 0.05


class Resolution(NamedTuple):
    """By curve, but for `missed`, which is the variance of the missed detail at each bin."""

    verdicts: list[Verdict]
    is_narrow: Bools
    missed: Floats

    @classmethod
    def unchecked(cls, bins: WeightedBins, curves: int) -> Self:
        return cls([Verdict.FITS] * curves, np.zeros(curves, np.bool_), np.zeros_like(bins.mean))


def checked(
    smooth: Smooth, bins: WeightedBins, fitted: Floats, leverage: Floats, curve: Ints, curves: int
) -> Resolution:
    """`bins` hold the rows' means and relative variances, and `curve` is by segment.

    The batch is part of so many `curves` in all.
    """
    segment, count = bins.segment, np.bincount(bins.segment)
    # Finer bins would tell more only if most hold several values of x.
    is_binned = runs.total(segment, bins.is_one_value) < count / 2
    is_tied = runs.total(segment, bins.is_one_value * (bins.rows - 1)) > _TIED * _rows(bins)

    cells, cells_to_a_bin = smooth.bins.at(smooth.bandwidths[0]), (bins.shape[1] / count)[segment]
    leans_on_cells, leans_on_bins = cells < _RESOLVED_CELLS, cells < _RESOLVED_BINS * cells_to_a_bin
    is_narrow = leans_on_cells | (leans_on_bins & is_binned[segment])
    is_held_back = (
        runs.total(segment, bins.rows * (leans_on_cells | leans_on_bins)) > _rows(bins) / 2
    )

    # Residuals count by their precision.
    variance = bins.variance if bins.known_noise is None else bins.variance * bins.known_noise
    per_unit = runs.ratio(np.ones(1), np.sqrt(variance))
    weight, total = bins.folds or (bins.weight[:, None], (bins.weight * bins.mean)[:, None])

    def squares(about: Floats) -> Floats:
        return bins.squared * (bins.spread + (bins.mean - about) ** 2) * per_unit**2

    residuals = ResidualBins(
        curve=segment,
        x=bins.x[0],
        rows=bins.rows,
        sums=(total - weight * fitted[:, None]) * per_unit[:, None],
        squares=squares(fitted),
        leverage=leverage,
    )
    mean = runs.total(segment, bins.weight * bins.mean) / runs.total(segment, bins.weight)
    y_variance = runs.total(segment, squares(mean[segment])) / _rows(bins)
    misfit = lack_of_fit(residuals, Background(y_variance, is_held_back, is_tied, curves))

    worst = np.maximum.reduceat(misfit.verdicts, runs.starts(curve))
    typical_weight = (runs.total(segment, bins.weight) / _rows(bins))[segment]
    return Resolution(
        verdicts=list(map(Verdict, worst)),
        is_narrow=runs.total(curve[segment], is_narrow) > 0,
        missed=misfit.missed * variance / typical_weight**2,
    )


def _rows(bins: WeightedBins) -> Floats:
    return runs.total(bins.segment, bins.rows)
