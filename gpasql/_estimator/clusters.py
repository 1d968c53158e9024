"""Standard errors that allow any dependence among the rows of a cluster.

    se² = Σ_g (Σᵢ∈g lᵢ rᵢ)² / (1 - H_g),    H_g = Σᵢ∈g lᵢ

lᵢ is a row's share of the estimate, rᵢ its residual, and H_g the cluster's share. A union of
independent clusters is a cluster, so g runs over folds into which they are hashed. An estimate
rests on 1 / Σ H_g² clusters in effect, which gives the degrees of freedom of its band.

A quantile's error is that of the share of rows below it. So its variance grows by the *design
effect* of that share: the clustered variance over the variance for independent rows.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats, Ints
from gpasql._estimator.draft import Draft
from gpasql._estimator.weights import Bins, Weights, sparse_nodes
from gpasql._moments import runs
from gpasql._moments.bins import marginal

#: Folds beyond this many are merged. The standard error then has 1.6% of noise of its own.
MOST_FOLDS = 2048
# A cluster that makes up this much of an estimate leaves no residual to judge it by.
_MOST_LEVERAGE = 0.9


def numbered_folds(fold: pl.Series) -> tuple[Ints, int]:
    """Each fold's number from 0, and how many folds there were before any were merged."""
    number = fold.rank("dense").to_numpy().astype(np.int64) - 1
    return number % MOST_FOLDS, int(number.max()) + 1


def clustered_variance(scores: Floats, leverage: Floats) -> Floats:
    """From Σ l r and Σ l, with folds along the last axis."""
    free = np.where(leverage < _MOST_LEVERAGE, 1 - leverage, np.nan)
    return np.asarray((scores**2 / free).sum(axis=-1))


def clustered(draft: Draft, sums: pl.DataFrame, derivative: int) -> Draft:
    """A mean curve's errors, from `n`, `w` and `wy` by bin and fold."""
    folds = _Folds.of(draft, sums, "wy")
    at = sparse_nodes(draft.curve)
    variance, effective = folds.on_curve(at, derivative)
    draft = draft.holding(se=np.sqrt(_on_grid(draft, at, variance)))
    levels = draft.levels._replace(variance=folds.at_levels(draft.levels.x))
    return _with_counts(replace(draft, levels=levels), folds.clusters, effective)


def clustered_quantile(draft: Draft, sums: pl.DataFrame, below: str) -> Draft:
    """A quantile's errors, from `n`, `w`, `ww` and the weight below it by bin and fold."""
    folds, at, levels = _Folds.of(draft, sums, below), sparse_nodes(draft.curve), draft.levels
    share = np.clip(folds.fitted, 0, 1)
    noise = runs.total(folds.which, sums["ww"].to_numpy() * 1.0) * share * (1 - share)
    independent = np.full(len(at), np.nan)
    for nodes, near, weights in folds.weights.blocks(at, folds.bins):
        independent[nodes] = weights**2 @ noise[near]
    variance, effective = folds.on_curve(at, 0)
    # Where all rows lie on one side there is no variance of either kind.
    design_effect = _on_grid(draft, at, runs.ratio(variance, independent - 1e-20, 1.0))
    draft = draft.holding(se=draft.curve.values["se"] * np.sqrt(design_effect))
    at_levels = (noise / folds.bins.weight**2)[folds.bin_of(levels.x)]
    design_effect = runs.ratio(folds.at_levels(levels.x), at_levels - 1e-20, 1.0)
    levels = levels._replace(variance=levels.variance * design_effect)
    return _with_counts(replace(draft, levels=levels), folds.clusters, effective)


class _Folds(NamedTuple):
    """One response's residuals about its own smooth."""

    weights: Weights
    bins: Bins
    #: For each row of the table of sums, its bin.
    which: Ints
    fitted: Floats
    #: Σ w r and Σ w, by bin and fold.
    residuals: Floats
    weight: Floats
    clusters: int

    @classmethod
    def of(cls, draft: Draft, sums: pl.DataFrame, response: str) -> Self:
        assert draft.weights is not None
        found, (fold, clusters) = marginal(sums), numbered_folds(sums["fold"])
        w, wy, x = (sums[name].to_numpy() * 1.0 for name in ("w", response, "x0"))
        bins, total = (
            Bins(found.x, runs.total(found.which, w), found.rows),
            runs.total(found.which, wy),
        )
        fitted, own = draft.weights.applied(bins.x, bins, total), total / bins.weight
        fitted = np.where(np.isnan(fitted), own, fitted)
        by_row = np.interp(x, bins.x, fitted)
        # A value with a level of its own is measured from that.
        is_level = np.isin(bins.x, draft.levels.x[draft.levels.share > 0])
        fitted = np.where(is_level, own, fitted)
        by_row = np.where(is_level[found.which], own[found.which], by_row)
        shape = len(bins.x), fold.max() + 1
        cell = np.ravel_multi_index((found.which, fold), shape)
        residuals, weight = (
            runs.total(cell, values, shape[0] * shape[1]).reshape(shape)
            for values in (wy - w * by_row, w)
        )
        return cls(draft.weights, bins, found.which, fitted, residuals, weight, clusters)

    def on_curve(self, at: Floats, derivative: int) -> tuple[Floats, Floats]:
        """The variance and the effective number of clusters at some places."""
        variance, effective = np.full((2, len(at)), np.nan)
        of_level = list(self.weights.blocks(at, self.bins))
        of_estimate = self.weights.blocks(at, self.bins, derivative) if derivative else of_level
        for (nodes, near, own), (_, _, weights) in zip(of_level, of_estimate, strict=True):
            leverage = own @ self.weight[near]
            variance[nodes] = clustered_variance(weights @ self.residuals[near], leverage)
            effective[nodes] = runs.ratio(np.ones(1), (leverage**2).sum(axis=1), np.nan)
        return variance, effective

    def bin_of(self, x: Floats) -> Ints:
        return np.minimum(np.searchsorted(self.bins.x, x), len(self.bins.x) - 1)

    def at_levels(self, x: Floats) -> Floats:
        """The variance of the mean at each of some values."""
        own = self.bin_of(x)
        total = self.bins.weight[own, None]
        return clustered_variance(self.residuals[own] / total, self.weight[own] / total)


def _on_grid(draft: Draft, at: Floats, values: Floats) -> Floats:
    curve, warp = draft.curve, draft.curve.warp(0)
    found = np.interp(warp(curve.axes()[0]), warp(at), values) if len(at) else np.nan
    return np.where(np.isnan(curve.values["estimate"]), np.nan, found)


def _with_counts(draft: Draft, clusters: int, effective: Floats) -> Draft:
    known = effective[np.isfinite(effective)]
    typical = min(round(np.median(known)), clusters) if len(known) else clusters
    return replace(
        draft, curve=replace(draft.curve, clusters=max(typical, 1), all_clusters=clusters)
    )
