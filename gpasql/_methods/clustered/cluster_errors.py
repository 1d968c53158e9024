"""Standard errors that allow any dependence among the rows of a cluster.

    se² = Σ_g (Σᵢ∈g lᵢ rᵢ)² / (1 - H_g),    H_g = Σᵢ∈g lᵢ

lᵢ is a row's share of the estimate, rᵢ its residual, and H_g the cluster's share. A union of
independent clusters is a cluster, so g runs over folds into which they are hashed. An estimate
rests on 1 / Σ H_g² clusters in effect, which gives the degrees of freedom of its band.

A quantile's band comes from that of the share of rows below it. The share's variance grows by its
*design effect*: the clustered variance over the variance for independent rows. Where y is tied, or
steep across a window, nearly all rows lie on one side and show little of either variance. The
design effect then tends to 1.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import ClusterScores
from gpasql._core.options import Options
from gpasql._smooth.draft import Draft, along, lines
from gpasql._smooth.equivalent_kernel import EquivalentKernel, sparse_nodes, thinned
from gpasql._smooth.linalg import differences
from gpasql._sums.bin_table import Bins, bins_along

#: Folds beyond this many are merged. The standard error then has 1.6% of noise of its own.
MOST_FOLDS = 2048
# A cluster that makes up this much of an estimate leaves no residual to judge it by.
_MOST_LEVERAGE = 0.9
# A design effect is taken at face value if the share varies at least this much of τ (1 - τ).
_LEAST_SHOWN = 0.25


def numbered_folds(fold: Ints) -> tuple[Ints, Ints, int]:
    """Each fold's number from 0 and the fold of each number, after merging any beyond the most.

    Also gives how many there were before.
    """
    number, distinct = _numbered(fold)
    count = len(distinct)
    if count > MOST_FOLDS:
        merged, distinct = _numbered(distinct % MOST_FOLDS)
        number = merged[number]
    return number, distinct, count


def ranks(fold: pl.Series) -> Ints:
    """Each fold's number from 0, among those that there are."""
    return _numbered(fold.to_numpy())[0]


def _numbered(fold: Ints) -> tuple[Ints, Ints]:
    """Also gives the fold of each number. Small ones are counted, which is quicker than sorting."""
    if fold.max() >= len(fold):
        distinct, number = np.unique(fold, return_inverse=True)
        return number, distinct
    is_there = np.bincount(fold.astype(np.int64, copy=False)) > 0
    return (np.cumsum(is_there) - 1)[fold], np.flatnonzero(is_there)


def clustered(draft: Draft, sums: pl.DataFrame, options: Options, kept: int) -> Draft:
    """A mean curve's errors, from `n`, `w` and `wy` by bin and fold.

    The clusters' parts are `kept` in so many folds, for comparisons of groups.
    """
    folds = _Folds.of(draft, sums, "wy")
    at = sparse_nodes(draft.curve)
    scores, effective = folds.on_curve(at, options.derivative)
    mass_scores = folds.at_masses(draft.curve.masses.x)
    draft = draft.holding(se=np.sqrt(_on_grid(draft, at, _squares(scores))))
    draft = draft.with_masses(draft.curve.masses._replace(se=np.sqrt(_squares(mass_scores))))
    if kept:
        draft = _keeping(draft, at, scores, mass_scores, options, folds.fold % kept, kept)
    return _with_counts(draft, folds.clusters, effective)


def clustered_quantile(
    draft: Draft, sums: pl.DataFrame, which: int, options: Options, kept: int
) -> Draft:
    """One quantile's errors, from `n`, `w`, `ww` and the weight below it by bin and fold."""
    folds = _Folds.of(draft, sums, f"below{which}")
    at, masses, tau = sparse_nodes(draft.curve), draft.curve.masses, options.quantiles[which]
    # By bin, the variance of the weight below if rows are independent: as it is, and as τ has it.
    share, squared = np.clip(folds.fitted, 0, 1), runs.total(folds.which, sums["ww"].to_numpy())
    noise = np.column_stack([squared * share * (1 - share), squared * tau * (1 - tau)])
    independent = np.full((len(at), 2), np.nan)
    for nodes, near, weights in folds.weights.chunks(at, folds.bins):
        independent[nodes] = weights**2 @ noise[near]
    (scores, effective), mass_scores = folds.on_curve(at, 0), folds.at_masses(masses.x)
    on_grid = _on_grid(draft, at, _design_effect(scores, *independent.T))
    at_masses = (noise / folds.bins.weight[:, None] ** 2)[folds.bin_of(masses.x)]
    assert draft.widened is not None
    draft = draft.widened(on_grid, _design_effect(mass_scores, *at_masses.T))
    if kept:  # the parts of the share, scaled to make up the quantile's own error
        errors = draft.curve.near(at, draft.curve.values["se"]), draft.curve.masses.se
        scores, mass_scores = (
            parts * runs.ratio(se, np.sqrt(_squares(parts)))[:, None]
            for parts, se in zip((scores, mass_scores), errors, strict=True)
        )
        draft = _keeping(draft, at, scores, mass_scores, options, folds.fold % kept, kept)
    return _with_counts(draft, folds.clusters, effective)


def _design_effect(scores: Floats, independent: Floats, nominal: Floats) -> Floats:
    """Variance that the rows do not show counts as that of independent rows."""
    unseen = np.maximum(_LEAST_SHOWN * nominal - independent, 0)
    return runs.ratio(_squares(scores) + unseen, independent + unseen, 1.0)


def _keeping(
    draft: Draft,
    at: Floats,
    smooth: Floats,
    of_masses: Floats,
    options: Options,
    fold: Ints,
    kept: int,
) -> Draft:
    """With the clusters' parts in its curve, blended as `joined` blends the estimates."""
    curve, masses, scores = draft.curve, draft.curve.masses, smooth.copy()
    for places, chosen in lines(masses, options):
        parts = of_masses[chosen]
        if options.derivative:
            parts = differences(places / options.unit, options.derivative, 3) @ parts
        near, between = along(curve, at, places, np.vstack([masses.share[chosen], parts.T]))
        scores[near] += between[0, :, None] * (between[1:].T - scores[near])
    if len(masses.x) and len(at):
        beside = smooth[np.abs(at - masses.x[:, None]).argmin(axis=1)]
        of_masses = beside + masses.share[:, None] * (of_masses - beside)

    merging = np.eye(kept, dtype=np.float32)[fold]

    def packed(x: Floats, parts: Floats) -> ClusterScores:
        variance = _squares(parts)
        is_known = ~np.isnan(variance)
        x, parts, variance = x[is_known], parts[is_known], variance[is_known]
        directions = runs.ratio(parts, np.sqrt(variance)[:, None])
        merged = np.asarray(directions.astype(np.float32) @ merging)
        return ClusterScores(x, variance, merged)

    curve = replace(
        curve, cluster_scores=packed(at, scores), mass_scores=packed(masses.x, of_masses)
    )
    return replace(draft, curve=curve)


def _squares(scores: Floats) -> Floats:
    return np.asarray(np.vecdot(scores, scores))


def _corrected(scores: Floats, leverage: Floats) -> Floats:
    """From Σ l r and Σ l, each fold's part in the error."""
    return np.asarray(scores / np.sqrt(np.where(leverage < _MOST_LEVERAGE, 1 - leverage, np.nan)))


class _Folds(NamedTuple):
    """One response's residuals about its own smooth."""

    weights: EquivalentKernel
    bins: Bins
    #: For each row of the table of sums, its bin.
    which: Ints
    fitted: Floats
    #: Σ w r and Σ w, by bin and fold.
    residuals: Floats
    weight: Floats
    #: The fold of each column, among those of all groups; and how many there were before merging.
    fold: Ints
    clusters: int

    @classmethod
    def of(cls, draft: Draft, sums: pl.DataFrame, response: str) -> Self:
        assert draft.weights is not None
        bins, bin_of = bins_along(sums)
        fold, distinct, count = numbered_folds(sums["fold"].to_numpy())
        w, wy, x = (sums[name].to_numpy() * 1.0 for name in ("w", response, "x0"))
        total = runs.total(bin_of, wy)
        at = thinned(draft.curve, bins.x)
        fitted = np.interp(bins.x, at, draft.weights.applied(at, bins, total))
        means = total / bins.weight
        fitted = np.where(np.isnan(fitted), means, fitted)
        by_row = np.interp(x, bins.x, fitted)
        # A point mass is measured from its own mean.
        is_mass = np.isin(bins.x, draft.curve.masses.x[draft.curve.masses.share > 0])
        fitted = np.where(is_mass, means, fitted)
        by_row = np.where(is_mass[bin_of], means[bin_of], by_row)
        shape = len(bins.x), fold.max() + 1
        cell = np.ravel_multi_index((bin_of, fold), shape)
        residuals, weight = (
            runs.total(cell, values, shape[0] * shape[1]).reshape(shape)
            for values in (wy - w * by_row, w)
        )
        return cls(draft.weights, bins, bin_of, fitted, residuals, weight, distinct, count)

    def on_curve(self, at: Floats, derivative: int) -> tuple[Floats, Floats]:
        """Each fold's part in the error, and the effective number of clusters, at some places."""
        scores, effective = np.full((len(at), len(self.fold)), np.nan), np.full(len(at), np.nan)
        of_curve = list(self.weights.chunks(at, self.bins))
        of_estimate = self.weights.chunks(at, self.bins, derivative) if derivative else of_curve
        for (nodes, near, shares), (_, _, weights) in zip(of_curve, of_estimate, strict=True):
            leverage = shares @ self.weight[near]
            scores[nodes] = _corrected(weights @ self.residuals[near], leverage)
            effective[nodes] = runs.ratio(np.ones(1), _squares(leverage), np.nan)
        return scores, effective

    def bin_of(self, x: Floats) -> Ints:
        return np.minimum(np.searchsorted(self.bins.x, x), len(self.bins.x) - 1)

    def at_masses(self, x: Floats) -> Floats:
        """Each fold's part in the error of the mean at each of some values."""
        tied = self.bin_of(x)
        total = self.bins.weight[tied, None]
        return _corrected(self.residuals[tied] / total, self.weight[tied] / total)


def _on_grid(draft: Draft, at: Floats, values: Floats) -> Floats:
    curve, warp = draft.curve, draft.curve.warp(0)
    on_grid = np.interp(warp(curve.axes()[0]), warp(at), values) if len(at) else np.nan
    return np.where(np.isnan(curve.values["estimate"]), np.nan, on_grid)


def _with_counts(draft: Draft, clusters: int, effective: Floats) -> Draft:
    known = effective[np.isfinite(effective)]
    typical = min(round(np.median(known)), clusters) if len(known) else clusters
    return replace(
        draft, curve=replace(draft.curve, clusters=max(typical, 1), all_clusters=clusters)
    )
