"""Leave-one-out cross-validation over all rows, for bandwidths in whole cells.

    CV(h) = (1 + 2a) Σᵢ wᵢ (rᵢ / (1 - Hᵢᵢ))² / Σᵢ wᵢ

rᵢ is a row's residual and Hᵢᵢ its leverage. Rows with no neighbour have no such error. They make up
the share a of the weight, and are charged twice the mean, as one neighbour would cost. With
clusters, rᵢ / (1 - Hᵢᵢ) becomes the residual from a fit that leaves out the row's fold.
"""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats
from gpasql._core.errors import GpaError
from gpasql._core.kernels import Kernel
from gpasql._methods.exact.residuals import Residuals
from gpasql._smooth.local_polynomial import LocalFit, fit_at
from gpasql._sums.cell_arrays import CellArrays
from gpasql._sums.cell_plan import grid_density, widest_bandwidth
from gpasql._sums.cell_table import CellTable

# Four candidates to each doubling: the best is within 12% of any bandwidth, or 1.2% in RMSE.
LADDER = np.array([1, 2, 3, *(step << shift for shift in range(28) for step in (4, 5, 6, 7))])
# Rows this many core widths beyond the core are fitted, but have no say in the bandwidth.
_FOCUS = 0.5
#: A bandwidth that leaves more than this share of rows with no neighbour is not considered.
MOST_LONE = 0.01
#: A bandwidth that leaves no small gaps in the curve may have this much more loss than the best.
PRICE_OF_GAPS = 0.005
_TIE = 1e-12

#: A bandwidth in cells, for each covariate.
BandwidthInCells = tuple[int, ...]
#: Gives each cell's sum of squared held-out errors, with NaN where a row is alone.
Losses = Callable[[BandwidthInCells], Floats]


def leave_one_out(fit: LocalFit, residuals: Residuals) -> Floats:
    return residuals.sum_of_squares(fit) / (1 - residuals.leverage(fit)) ** 2


def losses_of(cells: CellTable, arrays: CellArrays, residuals: Residuals, kernel: Kernel) -> Losses:
    """For cells with folds, `arrays` and `residuals` must have a curve for each fold."""
    held_out = leave_one_out
    if "fold" in cells.table:
        arrays, held_out = (
            arrays.without_each(),
            lambda fit, residuals: residuals.sum_of_squares(fit),
        )
    density = grid_density(kernel, cells.basis)

    def losses(candidate: BandwidthInCells) -> Floats:
        coarse = arrays.coarsened([coarseness(h, h, density) for h in candidate])
        if arrays.dims > 1:  # the search wanders, and its coarse copies would pile up
            arrays.forget()
        return held_out(fit_at(coarse, kernel, cells.basis.degree, candidate), residuals)

    return losses


def coarseness(bandwidth: float, stride: int, density: int) -> int:
    """The widest cells whose edges still hold every grid point and every window's end."""
    factor = 1
    while (
        not (bandwidth % (2 * factor) or stride % (2 * factor))
        and bandwidth >= 2 * factor * density
    ):
        factor *= 2
    return factor


class CrossValidation:
    """Scores candidates on one batch of curves. Windows span at least `fewest` cells."""

    def __init__(self, cells: CellTable, residuals: Residuals, kernel: Kernel, fewest: int) -> None:
        dims, span = cells.basis.dims, cells.plan.span
        histograms = [cells.histogram(axis) for axis in range(dims)]
        steps = np.array([histogram.spacing() for histogram in histograms]).transpose(1, 2, 0)
        bridging, self._preferred = 0.505 * steps / kernel.radius
        allowed = cells.plan.room / (kernel.reach + 0.25)
        if (allowed < fewest).any():
            raise GpaError("Too few cells are known around this grid. Use other bounds.")
        # A covariate that does not matter wants a window far wider than its range.
        most = np.maximum(widest_bandwidth(kernel) * span * min(dims, 2), fewest)
        last = np.searchsorted(LADDER, np.minimum(most, allowed), "right") - 1
        first = np.minimum(np.searchsorted(LADDER, np.maximum(fewest, bridging)), last)
        #: By curve and covariate, and for each covariate the candidates of any curve.
        self.narrowest, self.widest = LADDER[first], LADDER[last]
        self.ladders: list[list[int]] = [
            LADDER[low : high + 1].tolist()
            for low, high in zip(first.min(0), last.max(0), strict=True)
        ]

        curve, index = cells.table["curve"].to_numpy(), np.array(residuals.cell).T
        self._starts = runs.starts(curve)
        focus = np.array(
            [histogram.without_majority().around_core(_FOCUS) for histogram in histograms]
        )
        low, high = np.floor(focus.transpose(1, 2, 0))
        scored = np.asarray(((index >= low[curve]) & (index <= high[curve])).all(axis=1))
        self._scored = scored | (self._by_curve(scored) == 0)[curve]
        self._weight = residuals.weight * self._scored
        squares = (residuals.yy + residuals.weight * residuals.mean_y**2) * self._scored
        self._total = self._by_curve(self._weight)
        self._rounding = _TIE * self._by_curve(squares) / self._total

    def _by_curve(self, values: Floats | Bools) -> Floats:
        return np.add.reduceat(values, self._starts, dtype=np.float64)

    def summed(self, losses: Floats) -> Floats:
        """For each curve, its mean loss and the share of its weight that is alone."""
        lone = np.isnan(losses)
        known = self._by_curve(np.where(lone | ~self._scored, 0, losses))
        return np.array([known, self._by_curve(lone * self._weight)]) / self._total

    def table(self, tried: Mapping[BandwidthInCells, Floats]) -> pl.DataFrame:
        """A row for each curve and candidate: `h`, `mse` (null if not eligible) and `chosen`."""
        order = sorted(tried, key=lambda h: (np.prod(h), h))
        curve = np.repeat(np.arange(len(self._total)), len(order))
        loss, lone = np.array([tried[h] for h in order]).transpose(1, 2, 0).reshape(2, -1)
        h = np.tile(order, (len(self._total), 1))
        frame = pl.LazyFrame(
            {
                "curve": curve,
                "h": h,
                "loss": loss,
                "lone": lone,
                "rounding": self._rounding[curve],
                "too_narrow": (h < self.narrowest[curve]).any(axis=1),
                "too_wide": (h > self.widest[curve]).any(axis=1),
                "leaves_gaps": (h < self._preferred[curve]).any(axis=1),
            }
        )
        col, mse = pl.col, pl.col("mse")
        eligible = ~col("too_narrow") & ~col("too_wide") & (col("lone") <= MOST_LONE)
        gapless = pl.when(~col("leaves_gaps")).then(mse)
        affordable = gapless.min().over("curve") <= (1 + PRICE_OF_GAPS) * mse.min().over("curve")
        # Among losses that differ only by rounding, or if none is eligible, the widest window wins.
        score = col("score").fill_null(np.inf)
        best = ~col("too_wide") & (score <= score.min().over("curve") + col("rounding"))
        return (
            frame.with_columns(mse=pl.when(eligible).then(col("loss") * (1 + 2 * col("lone"))))
            .with_columns(score=pl.when(affordable).then(gapless).otherwise(mse))
            .with_columns(best=best)
            .select(
                "curve",
                "h",
                "mse",
                chosen=col("best") & pl.struct("curve", "best").is_last_distinct(),
            )
            .collect(engine="in-memory")
        )

    def search(self, losses: Losses) -> pl.DataFrame:
        """Try every candidate for one covariate; for several, descend along each in turn."""
        ladders = self.ladders
        if len(ladders) == 1:
            return self.table({(h,): self.summed(losses((h,))) for h in ladders[0]})
        top = np.array([len(ladder) - 1 for ladder in ladders])
        tried: dict[BandwidthInCells, Floats] = {}

        def improved(best: Floats, moves: list[Floats]) -> Floats:
            count = len(tried)
            for rungs in np.clip(moves, 0, top).astype(np.int64):
                h = tuple(ladder[rung] for ladder, rung in zip(ladders, rungs, strict=True))
                if h not in tried:
                    tried[h] = self.summed(losses(h))
            if len(tried) == count:
                return best
            each = zip(ladders, chosen(self.table(tried))[0], strict=True)
            return np.array([ladder.index(int(h)) for ladder, h in each])

        best = improved(top, [top - drop for drop in range(0, top.max() + 4, 4)])
        for step in (4, 2, 1):
            previous = best - 1
            while (previous != best).any():
                previous = best
                for direction in np.eye(len(ladders)):
                    best = improved(best, [best - step * direction, best + step * direction])
        return self.table(tried)


def chosen(table: pl.DataFrame) -> Floats:
    """The chosen bandwidths in cells, by curve and covariate."""
    return table.filter("chosen")["h"].to_numpy().astype(np.float64)


def scores(table: pl.DataFrame, width: Floats) -> list[Floats]:
    """For each curve, its eligible bandwidths in x's units, each followed by its loss."""
    curve, h, mse = (column.to_numpy() for column in table.drop_nulls("mse")[:, :3])
    rows = np.column_stack([h * width[curve], mse])
    return np.split(rows, np.searchsorted(curve, np.arange(1, len(width))))
