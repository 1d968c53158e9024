"""An average of the candidates, each weighted by how well it predicts the rows nearby.

    m(x) = Σₖ Wₖ(x) m̃ₖ(x),    Wₖ ∝ hₖ exp(-Σ꜀ T(x꜀ - x) (Lₖ꜀ / σ꜀² + λₖ꜀) / 3)

Lₖ꜀ is the loss of candidate k on cell c when that cell is left out, λₖ꜀ the cell's leverage, σ꜀²
the noise there, and T a tent. The leverage is a charge for rough curves, on top of leaving out.
With lᵢ a row's share of m,

    se² = Σᵢ lᵢ² σᵢ² + (2r + 1) (Σₖ Wₖ (m̃ₖ - m)² + max(4/3 (m⁻ - m)², (m⁺ - m)² / 9))

for the r-th derivative. The second term allows for the choice of weights. The third allows for
bias: m⁻ and m⁺ have every weight moved one bandwidth narrower and wider, which divides and
multiplies a quadratic's bias by 4.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Floats, Ints
from gpasql._core.kernels import BIWEIGHT
from gpasql._core.lazy import lazy
from gpasql._methods.auto.candidates import Candidate, Ladder, faded, handed_on
from gpasql._methods.auto.held_out import MOST_LEVERAGE, HeldOut, HeldOutLosses
from gpasql._methods.auto.weighted_bins import WeightedBins
from gpasql._smooth.asymptotics import bias_order, correlation
from gpasql._smooth.tent_sums import pooled

# Weights fall by a factor e for this many noise variances of loss. Fewer make them erratic.
_TEMPERATURE = 3.0
# Losses are pooled over this many of the best constant bandwidths, and then over twice as many of
# the local ones where that is less.
_POOL = 2.0
# The first pool spans at least this share of a segment, or one sharp turn would narrow it for all.
_LEAST_POOL = 1 / 32
# The noise of a whole segment counts as this many cells, or rows, towards the noise at each place.
_PRIOR = 4
# An end of a segment reaches one bandwidth inward, and at most this share of the segment.
_END = 1 / 8
# A candidate with less weight than this everywhere is left out of the variance.
_NEGLIGIBLE = 1e-4


class Estimate(NamedTuple):
    """The curve or one of its derivatives per cell, at every node."""

    value: Floats
    #: The first term of se², and the other two.
    variance: Floats
    allowance: Floats


class Smooth:
    """The average for one batch of bins. Arrays are (segment, *nodes), or by candidate too."""

    def __init__(self, bins: WeightedBins, degree: int) -> None:
        self.bins, self.degree = bins, degree
        ladder = Ladder(bins, degree)
        held_out = HeldOut(bins, ladder)
        rungs = held_out.rungs()
        self.candidates = [ladder.candidate(rung) for rung in rungs]
        #: By candidate and covariate, in cells.
        self.ladder: Floats = np.array([c.bandwidth for c in self.candidates], dtype=np.float64)
        self.scores = held_out.scores(rungs)
        self.weights = _weights(self.scores, self.ladder, bins.wraps)
        self._estimates: dict[int, Estimate] = {}

    @lazy
    def fitted(self) -> Floats:
        return self._averaged(faded(self.candidates, Candidate.estimate))

    @lazy
    def influence(self) -> Floats:
        """The share that a unit of weight has in the estimate at its own place."""
        return self._averaged(faded(self.candidates, Candidate.influence))

    @lazy
    def leverage(self) -> Floats:
        """At each bin, the share that its cell has in its estimate, or else one of its rows."""
        bins = self.bins
        in_cell = bins.by_cell(bins.precision).ravel()[bins.cell] * (bins.precision > 0)
        weight = in_cell if bins.leaves_out_cells else bins.precision / bins.rows
        return np.asarray(np.clip(bins.at(self.influence) * weight, 0, MOST_LEVERAGE))

    @lazy
    def shares(self) -> Floats:
        """The weight that each fit ends up with, once support is allowed for."""
        return np.asarray(self._offered * [candidate.support for candidate in self.candidates])

    @lazy
    def bandwidths(self) -> Floats:
        """By covariate, in cells: the geometric mean under the shares."""
        return np.asarray(np.exp(np.tensordot(np.log(self.ladder).T, self.shares, 1)))

    @lazy
    def dispersion(self) -> Floats:
        """The factor that turns the bins' relative variances into σ². NaN with no residuals."""
        bins, is_used = self.bins, np.isfinite(self.bins.variance)
        if bins.known_noise is None:
            squares = bins.spread + (bins.mean - bins.at(self.fitted)) ** 2
            typical_weight = bins.squared / bins.weight / bins.variance
            free = np.clip(1 - bins.at(self.influence) * typical_weight, 0, 1)
        else:
            squares, free = bins.known_noise, np.ones_like(bins.rows)
        total = bins.by_cell(bins.squared * squares / bins.variance)
        count = bins.by_cell(bins.squared * free * is_used)
        # Under weights, one row's worth of `count` is a typical squared weight.
        row = bins.by_segment(bins.by_cell(bins.squared)) / bins.by_segment(bins.by_cell(bins.rows))
        usual = runs.ratio(bins.by_segment(total), bins.by_segment(count) - 1e-6 * row, np.nan)
        near = self.pooled(total) + _PRIOR * row * usual
        return np.asarray(near / (self.pooled(count) + _PRIOR * row))

    @lazy
    def unit_variance(self) -> Floats:
        """Σ l², the inverse of the effective sample size."""
        return self._variance(None, 0)

    def estimate(self, derivative: int = 0) -> Estimate:
        if derivative not in self._estimates:
            each = faded(self.candidates, lambda candidate: candidate.estimate(derivative))
            value = self._averaged(each)
            choice = self._averaged((each - value) ** 2)
            allowance = choice + self._squared_bias(each, derivative)
            if derivative:  # its noise changes 2r + 1 times as fast with the bandwidth
                allowance *= 1 + 2 * derivative * self._inside()
            if self.bins.dims > 1:
                allowance += self._unresolved(each, value)
            variance = self._variance(self._noise, derivative)
            variance[np.isnan(self.dispersion)] = np.nan  # no residual shows the noise there
            self._estimates[derivative] = Estimate(value, variance, allowance)
        return self._estimates[derivative]

    def misses(self) -> Floats:
        """At each bin, its mean less the estimate that leaves out its cell or its row."""
        bins = self.bins
        residuals = bins.mean - bins.at(self.fitted)
        left_out = residuals
        if bins.leaves_out_cells:
            left_out = bins.cell_means(residuals).ravel()[bins.cell]
        return np.asarray(residuals + left_out * self.leverage / (1 - self.leverage))

    def pooled(self, cells: Floats) -> Floats:
        """At each node, the sum of some values in cells under a tent of one bandwidth."""
        return _at_nodes(cells, list(self.bandwidths), self.bins.wraps)

    @lazy
    def _offered(self) -> Floats:
        return handed_on(self.candidates, self.weights)

    @lazy
    def _noise(self) -> Floats:
        """The moments of w² σ², under the weights of the fit."""
        bins = self.bins
        dispersion = np.nan_to_num(bins.at(self.dispersion))
        return bins.moments(dispersion * bins.squared / bins.variance, 2 * self.degree)

    def _squared_bias(self, each: Floats, derivative: int) -> Floats:
        """From one bandwidth to the next, the bias grows by a known factor."""
        growth = 2 ** (bias_order(BIWEIGHT, self.candidates[0].fit.degree, derivative) / 2)
        steps = np.diff(each, axis=0)
        narrower = (self.weights[1:] * steps).sum(axis=0)
        # Where no narrower window has support, only a wider one can show the bias.
        wider = (self.shares[:-2] * steps[:-1]).sum(axis=0)
        return np.asarray(
            np.maximum(narrower**2 * growth / (growth - 1), (wider / (growth - 1)) ** 2)
        )

    def _inside(self) -> Floats:
        """From 0 at an end to 1 away from it. At an end, the fits' noise makes up the allowance."""
        cells = self.bins.shape[1]
        if self.bins.wraps:
            return np.ones(1)
        to_end = np.minimum(np.arange(cells + 1), np.arange(cells, -1, -1))
        return np.asarray(np.minimum(to_end / np.minimum(self.bandwidths[0], _END * cells), 1))

    def _unresolved(self, each: Floats, value: Floats) -> Floats:
        """Far from rows, a surface is as wrong as its wide fits are where rows can tell."""
        bins = self.bins
        weight = np.pad(bins.by_cell(bins.weight), [(0, 0), (0, 1), (0, 1)])
        weight /= bins.by_segment(weight)
        errors = ((each - value) ** 2 * weight).sum(axis=(2, 3), keepdims=True)
        usual_weights = (self.weights * weight).sum(axis=(2, 3), keepdims=True)
        supported = (usual_weights * [c.support for c in self.candidates]).sum(axis=0)
        return np.asarray((1 - np.minimum(supported, 1)) * (self.shares * errors).sum(axis=0))

    def _averaged(self, values: Floats) -> Floats:
        return np.asarray(np.einsum("k...,k...->...", self.weights, values))

    def _variance(self, noise: Floats | None, derivative: int) -> Floats:
        """Each fit's own sandwich, combined by the correlations of their equivalent kernels."""
        used = [k for k, share in enumerate(self.shares) if share.max() > _NEGLIGIBLE]
        arrays = None if noise is None else self.bins.holding(noise)
        deviations = np.array(
            [self._offered[k] * self.candidates[k].deviation(arrays, derivative) for k in used]
        )
        logs, degree = np.log(self.ladder[used]), self.candidates[0].fit.degree
        apart = np.abs(logs[:, None] - logs)
        alike = correlation(BIWEIGHT, degree, apart[..., 0], derivative)
        for across in np.moveaxis(apart, -1, 0)[1:]:
            alike = alike * correlation(BIWEIGHT, degree, across)
        return np.asarray((deviations * np.tensordot(alike, deviations, 1)).sum(axis=0))


def _weights(scores: HeldOutLosses, ladder: Floats, wraps: bool) -> Floats:
    """Wₖ at every node."""
    dims, cells = ladder.shape[1], scores.occupied.shape[1]
    usual, best = _best_constant(scores.table())
    usual = usual.reshape(-1, *[1] * dims)
    reach = [
        np.maximum(_POOL * h, _LEAST_POOL ** (1 / dims) * cells).reshape(usual.shape)
        for h in ladder[best].T
    ]

    # The noise is judged by cell and not by row, since rows that share a cell may be alike.
    best_losses = scores.losses[best, np.arange(len(best))]
    noise = (pooled(best_losses, reach, wraps) + _PRIOR * usual) / (
        pooled(scores.occupied, reach, wraps) + _PRIOR
    )
    penalties = (scores.losses / noise + scores.leverages) / _TEMPERATURE
    weights = _softmin(_at_nodes(penalties, reach, wraps))
    if dims > 1:
        return weights

    # Where a curve turns sharply, a wide pool would spread narrow windows far around the turn.
    local = np.exp(np.tensordot(np.log(ladder[:, 0]), weights, 1))
    return _softmin(_at_nodes(penalties, [np.minimum(reach[0], 2 * _POOL * local)], wraps))


def _best_constant(table: pl.DataFrame) -> tuple[Floats, Ints]:
    """For each segment, its noise and the candidate that would be best along the whole of it."""
    noise = pl.col("loss").min() / pl.col("cells").max() + 1e-150
    best = (pl.col("loss") + noise * pl.col("leverage")).arg_min()
    by_segment = table.group_by("segment", maintain_order=True).agg(noise=noise, best=best)
    return by_segment["noise"].to_numpy(), by_segment["best"].to_numpy().astype(np.int64)


def _softmin(penalties: Floats) -> Floats:
    """Weights in proportion to h exp(-penalty), from a frame with a column for each candidate."""
    names = [str(k) for k in range(len(penalties))]
    prior = np.log(2) / 2 * np.arange(len(names))  # each bandwidth is √2 times the last
    frame = pl.LazyFrame(
        dict(zip(names, penalties.reshape(len(names), -1) - prior[:, None], strict=True))
    )
    each = pl.col(names)
    weights = (
        frame.with_columns(least=pl.min_horizontal(names))
        # Weights that are smaller still would only slow the arithmetic.
        .select((-(each - pl.col("least")).clip(upper_bound=50)).exp())
        .with_columns(total=pl.sum_horizontal(names))
        .select(each / pl.col("total"))
        .collect(engine="in-memory")
    )
    return np.asarray(weights.to_numpy().T).reshape(penalties.shape)


def _at_nodes(cells: Floats, reach: Sequence[Floats], wraps: bool) -> Floats:
    """Values in cells, pooled around every node. A cell counts at its lower node."""
    padding = [(0, 0)] * (cells.ndim - len(reach)) + [(0, 1)] * len(reach)
    if wraps:  # the last node is the first
        return np.pad(pooled(cells, [reach[0][..., : cells.shape[-1]]], wraps), padding, "wrap")
    return pooled(np.pad(cells, padding), reach)
