"""The partially linear model  y = m(x) + zᵀβ + e,  by Robinson's estimator (Econometrica, 1988).

    β = (Σ w z̃ z̃ᵀ)⁻¹ Σ w z̃ ỹ,    Var β = bread⁻¹ meat bread⁻¹,    meat = Σ w² e² z̃ z̃ᵀ

z̃ and ỹ are what is left of z and y after smoothing each on x, and bread is Σ w z̃ z̃ᵀ. With
clusters, the meat sums the squares of each fold's Σ w e z̃. m is then the smooth of y - zᵀβ.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.kernels import EPANECHNIKOV
from gpasql._core.options import Options
from gpasql._estimator.clusters import numbered_folds
from gpasql._estimator.shares import smoothed
from gpasql._moments.products import Products
from gpasql._moments.warping import quantiles, stretches

# A column is collinear if under this share of its variance is left after x, or after the others.
_LEFT_BY_X, _LEFT_BY_OTHERS = 1e-4, 1e-9


class Robinson(NamedTuple):
    """Arrays run over the columns: y, and then the controls."""

    #: β, with 0 for y and for the columns that are not estimated.
    effects: Floats
    estimated: Bools
    inverse_bread: Floats
    #: Each column's mean, and by bin its smooth on x.
    means: Floats
    fitted: Floats
    #: The rows, less the degrees of freedom that the fit has used.
    freedom: float
    #: For each collinear column, the others that it depends on.
    collinear: dict[int, list[int]]

    @property
    def curve(self) -> Floats:
        """m at each bin."""
        return np.asarray(self.fitted[:, 0] - self.fitted @ self.effects)


def robinson(bins: pl.DataFrame, products: Products, wanted: Bools, options: Options) -> Robinson:
    """For one curve. `wanted` marks the columns to estimate."""
    x, rows = bins["x0"].to_numpy(), bins["n"].to_numpy() * 1.0
    means = products.sums.sum(axis=0) / products.weight.sum()
    total = np.diag(products.cross) - products.weight.sum() * means**2
    fitted, leverage = _narrowly_smoothed(x, rows, products)
    bread = products.about(fitted)
    varies = (np.diag(bread) > _LEFT_BY_X * total) & (total > 1e-12 * np.diag(products.cross))
    if options.bandwidth is not None:
        h = float(options.bandwidth[0])
        fitted, leverage = smoothed(
            x, products.weight, rows, products.sums, h, options.kernel, options.degree
        )
        fitted = np.where(np.isnan(fitted), products.sums / products.weight[:, None], fitted)
        bread = products.about(fitted)
        varies &= np.diag(bread) > _LEFT_BY_OTHERS * total
    collinear = _dependent(bread, wanted & varies)
    collinear |= {j: [] for j in np.flatnonzero(wanted & ~varies).tolist()}
    estimated = wanted & ~np.isin(np.arange(len(wanted)), list(collinear))
    scale = np.sqrt(np.diag(bread)[estimated])
    inverse = np.linalg.inv(
        bread[np.ix_(estimated, estimated)] / np.outer(scale, scale)
    ) / np.outer(scale, scale)
    effects = np.zeros(len(wanted))
    effects[estimated] = inverse @ bread[estimated, 0]
    freedom = rows.sum() - np.nansum(leverage) - estimated.sum()
    return Robinson(effects, estimated, inverse, means, fitted, float(freedom), collinear)


def covariance(fit: Robinson, squared: Products, rows: int) -> Floats:
    """From the same sums under the weights w² e²."""
    meat = squared.about(fit.fitted)[np.ix_(fit.estimated, fit.estimated)]
    return _sandwich(fit, meat * (rows / fit.freedom if fit.freedom > 1 else np.nan))


def clustered_covariance(
    fit: Robinson, fold: pl.Series, place: Ints, total: Floats, rows: int
) -> Floats:
    """From Σ w e by fold and place, where places number the columns and then the bins."""
    number, _ = numbered_folds(fold)
    folds, columns = number.max() + 1, len(fit.effects)
    sums = np.zeros((folds, columns + len(fit.fitted)))
    np.add.at(sums, (number, place), total)
    scores = (sums[:, :columns] - sums[:, columns:] @ fit.fitted)[:, fit.estimated]
    is_known = folds > 1 and fit.freedom > 1
    return _sandwich(
        fit,
        scores.T
        @ scores
        * (folds / (folds - 1) * (rows - 1) / fit.freedom if is_known else np.nan),
    )


def curve_variance(fit: Robinson, variance: Floats) -> Floats:
    """What β's uncertainty adds to the curve's, by bin. It grows as z leaves its mean."""
    away = (fit.fitted - fit.means)[:, fit.estimated]
    return np.asarray(((away @ variance) * away).sum(axis=1))


def _sandwich(fit: Robinson, meat: Floats) -> Floats:
    return np.asarray(fit.inverse_bread @ meat @ fit.inverse_bread)


def _narrowly_smoothed(x: Floats, rows: Floats, products: Products) -> tuple[Floats, Floats]:
    """A local line at a bandwidth of order N ** -0.3. β needs a small bias, not a smooth curve."""
    parts = stretches(x, rows, 1024)
    cuts = np.searchsorted(x, [part.low for part in parts[1:]])
    fits = []
    for part, *own in zip(
        parts, *(np.split(a, cuts) for a in (x, rows, products.weight, products.sums)), strict=True
    ):
        t, n, weight, sums = part.warp(own[0]), *own[1:]
        h = (
            float(np.ptp(quantiles(t, n, np.array([0.25, 0.75]))) or np.ptp(t) or 1)
            * n.sum() ** -0.3
        )
        fits.append(smoothed(t, weight, n, sums, h, EPANECHNIKOV, 1))
    return np.concatenate([fitted for fitted, _ in fits]), np.concatenate([own for _, own in fits])


def _dependent(bread: Floats, wanted: Bools) -> dict[int, list[int]]:
    """Cholesky's factorisation in the columns' order, passing over each that adds nothing."""
    scale = np.sqrt(np.where(wanted, np.diag(bread), 1))
    matrix, factor = bread / np.outer(scale, scale), np.zeros_like(bread)
    kept: list[int] = []
    found = {}
    for j in np.flatnonzero(wanted).tolist():
        column = matrix[:, j] - factor[:, : len(kept)] @ factor[j, : len(kept)]
        if column[j] > _LEFT_BY_OTHERS:
            factor[:, len(kept)] = column / np.sqrt(column[j])
            kept.append(j)
        else:
            parts = np.linalg.solve(matrix[np.ix_(kept, kept)], matrix[kept, j])
            found[j] = [other for other, part in zip(kept, parts, strict=True) if abs(part) > 1e-4]
    return found
