"""The errors of the controls' coefficients, and what they add to the curve's.

    Var β = bread⁻¹ meat bread⁻¹,    bread = Σ w z̃ z̃ᵀ,    meat = Σ w² e² z̃ z̃ᵀ

That is `sandwich.py`, with folds for clusters if there are any. The curve is the smooth of
y - (z - z̄)ᵀβ, so β adds dᵀ (Var β) d to its variance, with d = Σ lᵢ (zᵢ - z̄).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.curve import ToOverall
from gpasql._methods.clustered.cluster_errors import numbered_folds, ranks
from gpasql._methods.controls.products import Products
from gpasql._methods.controls.robinson import Robinson
from gpasql._smooth import sandwich
from gpasql._smooth.draft import Draft
from gpasql._smooth.equivalent_kernel import FEW_NODES, runs_by_bandwidth, sparse_nodes
from gpasql._sums.bin_table import Bins

# For d, bins are joined up to so many at a time, while these numbers of them are left.
_MOST_JOINED, _BINS_PER_BANDWIDTH, _FEWEST_BINS = 8, 8, 64


class Errors(NamedTuple):
    #: Of the estimated coefficients.
    covariance: Floats
    #: For every column, with NaN where it is not known.
    se: Floats


def robust_errors(fit: Robinson, squared: Products) -> Errors:
    """From the fit's sums under the weights w² e²."""
    rows, weight = fit.bins.rows.sum(), fit.bins.weight.sum()
    squares = squared.about(fit.fitted)[np.ix_(fit.estimated, fit.estimated)]
    errors = _errors(fit, sandwich.meat_of_rows(squares, rows, fit.residual_df))
    # A thin level's error is at least what the noise of all rows would give it.
    usual = np.zeros(len(errors.se))
    noise = sandwich.meat_of_rows(squared.weight.sum() / weight, rows, fit.residual_df)
    usual[fit.estimated] = np.diag(fit.inverse_bread) * noise
    counts = np.diag(fit.products.cross) * rows / weight
    is_thin = _is_thin(fit, (counts > 0) & (counts < sandwich.FEWEST))
    return errors._replace(se=np.maximum(errors.se, np.sqrt(usual * is_thin)))


def clustered_errors(fit: Robinson, fold: pl.Series, place: Ints, total: Floats) -> Errors:
    """From Σ w e by fold and place, where places number the columns and then the bins."""
    number, _, _ = numbered_folds(ranks(fold))
    folds, columns = number.max() + 1, len(fit.effects)
    sums = np.zeros((folds, columns + len(fit.fitted)))
    np.add.at(sums, (number, place), total)
    scores = (sums[:, :columns] - sums[:, columns:] @ fit.fitted)[:, fit.estimated]
    errors = _errors(fit, sandwich.meat_of_clusters(scores, fit.bins.rows.sum(), fit.residual_df))
    counts = np.bincount(place, minlength=columns)[:columns]
    is_thin = _is_thin(fit, (counts > 0) & sandwich.has_few_clusters(counts, folds))
    return errors._replace(se=np.where(is_thin, np.nan, errors.se))


def with_coefficients_error(
    draft: Draft, fit: Robinson, covariance: Floats, derivative: int, shown: Floats, overall: Floats
) -> Draft:
    """For a curve that is `shown` at some values of the controls. It also learns what would change
    at the `overall` ones, unless those have NaN."""
    assert draft.weights is not None
    bins, curve, masses = fit.bins, draft.curve, draft.curve.masses
    sums = (fit.products.sums - np.outer(fit.bins.weight, shown))[:, fit.estimated]

    def added(away: Floats) -> Floats:
        return np.asarray(((away @ covariance) * away).sum(axis=1))

    at = sparse_nodes(curve, FEW_NODES)
    away = draft.weights.applied(at, *_joined(draft, bins, sums), derivative)
    at, away = (values[~np.isnan(away.sum(axis=1))] for values in (at, away))
    on_grid, warp = np.full(curve.points, np.nan), curve.warp(0)
    if len(at):
        on_grid = np.interp(warp(curve.axes()[0]), warp(at), added(away))
    step = np.zeros_like(shown) if derivative else overall - shown
    shift = np.full(len(at), step @ fit.effects)
    further_variance = added(away - step[fit.estimated]) - added(away)
    is_known = np.isfinite(shift) & np.isfinite(further_variance)
    to_overall = ToOverall(at[is_known], shift[is_known], further_variance[is_known])

    nearest = np.abs(bins.x - masses.x[:, None]).argmin(axis=1)
    at_masses = added(sums[nearest] / bins.weight[nearest, None])
    masses = masses._replace(se=np.sqrt(masses.se**2 + at_masses))
    draft = replace(draft, curve=replace(curve, masses=masses, to_overall=to_overall))
    return draft.holding(se=np.sqrt(curve.values["se"] ** 2 + on_grid))


def _joined(draft: Draft, bins: Bins, sums: Floats) -> tuple[Bins, Floats]:
    """With a few bins taken as one, wherever a window holds so many that they weigh alike."""
    assert draft.weights is not None
    number = np.arange(len(bins.x))
    run, _ = runs_by_bandwidth(draft.curve, bins.x, _BINS_PER_BANDWIDTH)
    stays_apart = np.where(np.isin(bins.x, draft.weights.apart), number, -1)
    count = np.clip(len(number) // _FEWEST_BINS, 1, _MOST_JOINED)
    first = runs.starts(runs.numbered(run, stays_apart, number // count))
    weight, rows, sums = (np.add.reduceat(v, first) for v in (bins.weight, bins.rows, sums))
    # Measuring from the first keeps the place of a single bin exact.
    offsets = bins.x - np.repeat(bins.x[first], np.diff(first, append=len(number)))
    x = bins.x[first] + np.add.reduceat(bins.weight * offsets, first) / weight
    return Bins.at(x, weight, rows), sums


def _errors(fit: Robinson, meat: Floats) -> Errors:
    covariance = sandwich.sandwich(fit.inverse_bread, meat)
    se = np.full(len(fit.effects), np.nan)
    se[fit.estimated] = np.sqrt(np.abs(np.diag(covariance)))
    return Errors(covariance, se)


def _is_thin(fit: Robinson, has_few: Bools) -> Bools:
    """The levels that have too few rows or clusters, or whose reference level has."""
    is_small = (fit.factor >= 0) & has_few
    return np.asarray(is_small | np.isin(fit.factor, fit.factor[is_small & ~fit.wanted]))
