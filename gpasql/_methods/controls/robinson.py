"""The partially linear model  y = m(x) + zᵀβ + e,  by Robinson's estimator (Econometrica, 1988).

    β = (Σ w z̃ z̃ᵀ)⁻¹ Σ w z̃ ỹ

z̃ and ỹ are what is left of z and y after smoothing each on x. m is then the smooth of y - zᵀβ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.options import Options
from gpasql._methods.controls import on_x
from gpasql._methods.controls.on_x import NarrowLine, Noise, OnX
from gpasql._methods.controls.products import Products
from gpasql._smooth.linalg import dependent
from gpasql._sums.bin_table import Bins

# A column is collinear if under this share of its variance is left after x, or after the others.
_LEFT_BY_X, _LEFT_BY_OTHERS = 1e-4, 1e-9
# Each step narrows the smooth on x by this much. Bins with so many rows each can keep their means.
_NARROWER, _ROWS_TO_SPARE = 4, 20
# A control that varies this little within bins is a function of x, as the weekday is of the time.
# Only the curve's smoothness tells the two apart, so it must keep the second share of its variance.
_BOUND_TO_X, _LEAST_KEPT = 0.1, 0.01
# Bins are too wide if the slopes within them bias a coefficient by this many standard errors, or if
# there are fewer than so many to a cycle.
_MOST_BIAS, _BINS_PER_CYCLE = 0.5, 16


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
    on_x: OnX
    #: The rows, less the degrees of freedom that the fit has used.
    residual_df: float
    #: For each collinear column, the others that it depends on.
    collinear: dict[int, list[int]]
    absorbs_x: bool
    #: The columns that are all but functions of x, and whether the smooth on x misses detail of the
    #: curve, which may then pass for their effects.
    bound_to_x: tuple[int, ...] = ()
    misses_detail: bool = False
    needs_finer_bins: bool = False

    @property
    def means(self) -> Floats:
        return self.products.means

    @property
    def fitted(self) -> Floats:
        return self.on_x.fitted

    @property
    def net(self) -> Floats:
        """The weights of the columns in y - zᵀβ."""
        return np.asarray(np.eye(1, len(self.effects))[0] - self.effects)

    @property
    def left(self) -> Floats:
        """By column, Σ w z̃²."""
        return np.diag(self.products.about(self.fitted))

    @property
    def curve(self) -> Floats:
        """m at each bin."""
        return np.asarray(self.fitted @ self.net)


def robinson(
    scanned: Bins,
    products: Products,
    factor: Ints,
    options: Options,
    line: NarrowLine,
    noise: Noise,
) -> Robinson:
    """For one curve."""
    bins = scanned._replace(weight=products.weight)
    usual, total = line.fitted(bins, products), np.diag(products.about_means())
    varies = np.diag(products.about(usual.fitted)) > _LEFT_BY_X * total
    varies &= total > 1e-12 * np.diag(products.cross)
    solved = partial(_solved, bins, products, factor, varies)
    if options.bandwidth is not None:
        return solved(on_x.at_given_bandwidth(bins, products, float(options.bandwidth[0]), options))
    return _narrowed(solved(usual), solved, line, noise)


def _narrowed(
    first: Robinson, solved: Callable[[OnX], Robinson], line: NarrowLine, noise: Noise
) -> Robinson:
    """The fit on a smooth that is narrow enough for the curve and for the controls."""
    fit, bins, products, narrower, cycles = first, first.bins, first.products, 1, 0.0
    rows, count = bins.rows.sum(), len(bins.rows)
    within = np.diag(on_x.within_bins(products))
    is_bound = first.estimated & (within < _BOUND_TO_X * first.left * (1 - count / rows))

    while not fit.on_x.is_finest:
        misfit = on_x.misfit(bins, products, fit.on_x, _mixes(fit, is_bound), noise)
        fit = fit._replace(
            misses_detail=misfit.verdicts[0].needs_refining and not noise.is_clustered
        )
        if not any(verdict.needs_refining for verdict in misfit.verdicts):
            break
        narrower, cycles = narrower * _NARROWER, max(cycles, misfit.cycles.max())
        if rows >= _ROWS_TO_SPARE * count and not is_bound.any():
            closer = solved(on_x.by_bin(products))
        else:
            closer = solved(line.fitted(bins, products, narrower))

        if is_bound.any():  # the curve must gain more than shared noise could give it
            losses = [on_x.held_out_loss(products, each.on_x, closer.net) for each in (closer, fit)]
            if noise.is_clustered or losses[0] >= losses[1]:
                break
        lost = first.estimated & ((closer.left < _LEAST_KEPT * first.left) | ~closer.estimated)
        if lost.any():
            is_bound |= lost
            break
        if closer.residual_df < first.residual_df / 2:
            break
        fit = closer

    has_few_bins = count < _BINS_PER_CYCLE * cycles and bool((bins.low < bins.high).any())
    return fit._replace(
        bound_to_x=tuple(np.flatnonzero(is_bound).tolist()),
        needs_finer_bins=has_few_bins or _is_biased_within_bins(fit),
    )


def _mixes(fit: Robinson, is_bound: Bools) -> Floats:
    """What must fit: y net of the controls, each number, and the sum of each factor's effects."""
    is_free = fit.estimated & ~is_bound
    numbers = np.eye(len(is_free))[is_free & (fit.factor < 0)]
    factors = [fit.effects * (is_free & (fit.factor == k)) for k in range(fit.factor.max() + 1)]
    return np.vstack([fit.net, numbers, *factors])


def _is_biased_within_bins(fit: Robinson) -> bool:
    bias = fit.inverse_bread @ on_x.shared_slopes(fit.bins, fit.on_x, fit.net)[fit.estimated]
    noise = fit.net @ fit.products.about(fit.fitted) @ fit.net / fit.bins.rows.sum()
    # With no noise at all, a bias still has to show in the first few digits.
    allowed = _MOST_BIAS**2 * noise * np.diag(fit.inverse_bread)
    return bool((bias**2 > allowed + (1e-4 * fit.effects[fit.estimated]) ** 2).any())


def _solved(bins: Bins, products: Products, factor: Ints, varies: Bools, smooth: OnX) -> Robinson:
    wanted, bread = _wanted(products, factor), products.about(smooth.fitted)
    varies = varies & (np.diag(bread) > _LEFT_BY_OTHERS * np.diag(products.about_means()))
    # Fixed effects come first, so that a number which they absorb is the one that is named.
    order = np.argsort(factor < 0, kind="stable")
    collinear = dependent(bread, order[(wanted & varies)[order]], _LEFT_BY_OTHERS)
    collinear |= {j: [] for j in np.flatnonzero(wanted & ~varies).tolist()}
    estimated = wanted & ~np.isin(np.arange(len(wanted)), list(collinear))
    scale = np.outer(*[np.sqrt(np.diag(bread)[estimated])] * 2)
    inverse = np.linalg.inv(bread[np.ix_(estimated, estimated)] / scale) / scale
    effects = np.zeros(len(wanted))
    effects[estimated] = inverse @ bread[estimated, 0]
    residual_df = float(bins.rows.sum() - np.nansum(smooth.leverage) - estimated.sum())
    absorbs_x = _absorb_x(products, bins.x, np.flatnonzero(wanted & (factor >= 0)))
    return Robinson(
        factor,
        wanted,
        estimated,
        effects,
        inverse,
        products,
        bins,
        smooth,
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


def _absorb_x(products: Products, x: Floats, levels: Ints) -> bool:
    """Whether x is a sum of fixed effects, as age is of the year and the year of birth."""
    if not len(levels):
        return False
    x = x - np.average(x, weights=products.weight)
    with_x = np.append(x @ products.sums[:, levels], products.weight @ x**2)
    matrix = np.pad(products.about_means()[np.ix_(levels, levels)], (0, 1))
    matrix[-1] = matrix[:, -1] = with_x
    return len(levels) in dependent(matrix, np.flatnonzero(np.diag(matrix) > 0), _LEFT_BY_X)
