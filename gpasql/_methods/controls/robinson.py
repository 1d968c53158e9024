"""The partially linear model  y = m(x) + zᵀβ + e,  by Robinson's estimator (Econometrica, 1988).

    β = (Σ w z̃ z̃ᵀ)⁻¹ Σ w z̃ ỹ

z̃ and ỹ are what is left of z and y after smoothing each on x. m is then the smooth of y - zᵀβ.
"""

from typing import NamedTuple

import numpy as np

from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.kernels import EPANECHNIKOV
from gpasql._core.options import Options
from gpasql._core.warp import Warp
from gpasql._methods.auto.point_masses import is_heavy
from gpasql._methods.controls.products import Products
from gpasql._smooth.equivalent_kernel import smoothed
from gpasql._smooth.linalg import dependent
from gpasql._sums.bin_table import Bins
from gpasql._sums.segments import Segments, median_and_spread

# A column is collinear if under this share of its variance is left after x, or after the others.
_LEFT_BY_X, _LEFT_BY_OTHERS = 1e-4, 1e-9
# β needs a small bias and not a smooth curve, so its bandwidth falls faster than N ** -0.2.
_RATE = -0.3


class Robinson(NamedTuple):
    """Arrays run over the columns: y, the numeric controls, and the levels of each fixed effect."""

    #: Each column's fixed effect, or -1.
    factor: Ints
    #: The columns that are to have a coefficient, and those that could be given one.
    wanted: Bools
    estimated: Bools
    #: β, with 0 for y and for the columns that are not estimated.
    effects: Floats
    inverse_bread: Floats
    products: Products
    #: The bins of x, and there each column's smooth on x.
    bins: Bins
    fitted: Floats
    #: The rows, less the degrees of freedom that the fit has used.
    residual_df: float
    #: For each collinear column, the others that it depends on.
    collinear: dict[int, list[int]]
    absorbs_x: bool

    @property
    def means(self) -> Floats:
        return self.products.means

    @property
    def curve(self) -> Floats:
        """m at each bin."""
        return np.asarray(self.fitted[:, 0] - self.fitted @ self.effects)


def robinson(scanned: Bins, products: Products, factor: Ints, options: Options) -> Robinson:
    """For one curve."""
    bins = scanned._replace(weight=products.weight)
    wanted = _wanted(products, factor)

    total = np.diag(products.about_means())
    fitted, leverage = _on_x(bins, products, None)
    bread = products.about(fitted)
    varies = (np.diag(bread) > _LEFT_BY_X * total) & (total > 1e-12 * np.diag(products.cross))
    if options.bandwidth is not None:
        fitted, leverage = _on_x(bins, products, options)
        bread = products.about(fitted)
        varies &= np.diag(bread) > _LEFT_BY_OTHERS * total

    # Fixed effects come first, so that a number which they absorb is the one that is named.
    order = np.argsort(factor < 0, kind="stable")
    collinear = dependent(bread, order[(wanted & varies)[order]], _LEFT_BY_OTHERS)
    collinear |= {j: [] for j in np.flatnonzero(wanted & ~varies).tolist()}
    estimated = wanted & ~np.isin(np.arange(len(wanted)), list(collinear))
    scale = np.outer(*[np.sqrt(np.diag(bread)[estimated])] * 2)
    inverse = np.linalg.inv(bread[np.ix_(estimated, estimated)] / scale) / scale
    effects = np.zeros(len(wanted))
    effects[estimated] = inverse @ bread[estimated, 0]
    residual_df = float(bins.rows.sum() - np.nansum(leverage) - estimated.sum())
    absorbs_x = _absorb_x(products, bins.x, np.flatnonzero(wanted & (factor >= 0)))
    return Robinson(
        factor,
        wanted,
        estimated,
        effects,
        inverse,
        products,
        bins,
        fitted,
        residual_df,
        collinear,
        absorbs_x,
    )


def _wanted(products: Products, factor: Ints) -> Bools:
    """The numbers, and each level that has rows but the first, from which the rest are measured."""
    wanted = (np.diag(products.cross) > 0) | (factor < 0)
    present = np.flatnonzero(wanted)
    wanted[present[np.unique(factor[present], return_index=True)[1]]] = False
    return wanted


def _on_x(bins: Bins, products: Products, given: Options | None) -> tuple[Floats, Floats]:
    """Each column's smooth and each bin's leverage: at a given bandwidth, or else a narrow line."""
    weight, sums = products.weight, products.sums
    means = sums / weight[:, None]
    if given is not None and given.bandwidth is not None:
        h = float(given.bandwidth[0])
        fitted, leverage = smoothed(bins, sums, h, given.kernel, given.degree)
        return np.where(np.isnan(fitted), means, fitted), leverage
    segments, segment = Segments.of(bins)
    # A value that holds many rows may be a point mass of any column, so it keeps its means.
    is_smoothed = ~is_heavy(segment, bins.rows, bins.low == bins.high)
    fitted, leverage = means.copy(), np.ones(len(weight))
    for number in range(len(segments.low)):
        mine = np.flatnonzero(is_smoothed & (segment == number))
        t, rows = Warp(*segments.warp.take(number))(bins.x[mine]), bins.rows[mine]
        if len(mine) > 1:
            h = float(median_and_spread(0 * mine, t, rows)[1][0] * rows.sum() ** _RATE)
            warped = Bins.at(t, weight[mine], rows)
            fitted[mine], leverage[mine] = smoothed(warped, sums[mine], h, EPANECHNIKOV, 1)
    return np.where(np.isnan(fitted), means, fitted), leverage


def _absorb_x(products: Products, x: Floats, levels: Ints) -> bool:
    """Whether x is a sum of fixed effects, as age is of the year and the year of birth."""
    if not len(levels):
        return False
    x = x - np.average(x, weights=products.weight)
    with_x = np.append(x @ products.sums[:, levels], products.weight @ x**2)
    matrix = np.pad(products.about_means()[np.ix_(levels, levels)], (0, 1))
    matrix[-1] = matrix[:, -1] = with_x
    return len(levels) in dependent(matrix, np.flatnonzero(np.diag(matrix) > 0), _LEFT_BY_X)
