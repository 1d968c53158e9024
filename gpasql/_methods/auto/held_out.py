"""Each candidate's loss on every cell, when that cell is left out whole.

    m₋꜀(x꜀) = (m(x꜀) - λ꜀ ȳ꜀) / (1 - λ꜀),    L꜀ = w꜀ (ȳ꜀ - m₋꜀(x꜀))²

ȳ꜀ is the mean of cell c, and λ꜀ its share of its own estimate. Tied rows lie in one cell, so they
leave together. With clusters, each fold's part of a cell is predicted without that fold.
A surface's cells are too coarse for that, so its rows are left out one at a time. So are those of a
curve that has failed its check, and may now follow single values.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats, Ints
from gpasql._methods.auto.candidates import Candidate, Ladder, Rung, faded
from gpasql._methods.auto.weighted_bins import WeightedBins, nodes_of_cell

#: The formula cannot be trusted for a cell that makes up more of its own estimate than this.
MOST_LEVERAGE = 0.9


class HeldOutLosses(NamedTuple):
    """Arrays are (segment, *cells). The first two run over candidates as well."""

    losses: Floats
    leverages: Floats
    #: The sum of squares within each cell, and in how many folds it has rows.
    within: Floats
    occupied: Floats

    def table(self) -> pl.DataFrame:
        """Totals for each segment and candidate."""
        count, segments = self.losses.shape[:2]
        names = "loss", "leverage", "within", "cells"
        columns = {
            name: np.broadcast_to(
                values.reshape(-1, segments, self.within[0].size).sum(axis=2), (count, segments)
            ).T.ravel()
            for name, values in zip(names, self, strict=True)
        }
        return pl.DataFrame({"segment": np.repeat(np.arange(segments), count), **columns})


class HeldOut:
    """Scores the candidates of one batch."""

    def __init__(self, bins: WeightedBins, ladder: Ladder) -> None:
        self._shape, tested, trained = bins.shape, bins, bins
        if bins.folds is not None:
            tested, trained = bins.by_fold()
            ladder = Ladder(trained, ladder.degree)
        self._ladder, self._leaves_out_cells = ladder, bins.leaves_out_cells
        self._is_clustered = bins.folds is not None
        self._weight, self._mean = tested.by_cell(tested.precision), tested.cell_means(tested.mean)
        between = tested.mean - self._mean.ravel()[tested.cell]
        self._within = tested.by_cell(tested.precision * (tested.spread + between**2))
        self._rows = tested.by_cell(tested.rows)
        self._trained = self._weight, self._mean
        if bins.folds is not None:
            self._trained = trained.by_cell(trained.precision), trained.cell_means(trained.mean)
        self._nodes = list(
            nodes_of_cell(np.array([tested.cell_means(u) for u in tested.within_cell]))
        )

    def rungs(self) -> list[Rung]:
        """From narrow to wide, and last the line. A surface keeps its best ratio throughout."""
        ladder = self._ladder
        if len(self._shape) == 2:
            # Between a cubic and the line, a parabola shows a bend with far less noise.
            lower = [ladder.line._replace(degree=2)] if ladder.degree > 2 else []
            rungs = (Rung((k,), ladder.degree) for k in range(ladder.top + 1))
            return [*rungs, *lower, ladder.line]
        # Where rows lie in clumps, a polynomial swings between them and a constant does better.
        _, best, degree = min((*self._best_pair(degree), degree) for degree in (0, ladder.degree))
        shifts = range(_narrowest(degree) - min(best), ladder.top + 1 - min(best))
        return [*(Rung(self._moved(best, shift), degree) for shift in shifts), ladder.line]

    def scores(self, rungs: Sequence[Rung]) -> HeldOutLosses:
        candidates = [self._ladder.candidate(rung) for rung in rungs]
        estimate, influence = (
            self._in_cells(faded(candidates, values))
            for values in (Candidate.estimate, Candidate.influence)
        )
        losses, leverage = self._losses(estimate, influence)
        folds = len(self._weight) // self._shape[0]
        return HeldOutLosses(
            losses=self._over_folds(losses),
            leverages=self._over_folds(leverage) / folds,
            within=self._over_folds(self._within),
            occupied=self._over_folds((self._weight > 0).astype(np.float64)),
        )

    def _losses(self, estimate: Floats, influence: Floats) -> tuple[Floats, Floats]:
        """Each cell's loss, and the leverage of what was left out."""
        weight, mean = self._trained
        if self._leaves_out_cells:
            leverage = np.clip(influence * weight, 0, MOST_LEVERAGE)
            misses = self._mean - mean + (mean - estimate) / (1 - leverage)
            return self._weight * misses**2, leverage
        if self._is_clustered:  # the fold is left out already
            return self._weight * (self._mean - estimate) ** 2, np.zeros_like(estimate)
        leverage = np.clip(influence * (weight / np.maximum(self._rows, 1)), 0, MOST_LEVERAGE)
        squares = self._within + weight * (mean - estimate) ** 2
        return squares / (1 - leverage) ** 2 - self._within, leverage

    def _best_pair(self, degree: int) -> tuple[float, tuple[int, ...]]:
        """The least loss and its steps, by descent from a window of a quarter of each range."""
        ladder = self._ladder
        start: tuple[int, ...] = (ladder.top - 4, ladder.top - 4)
        # Where a candidate lacks support, a wide one stands in for it.
        wide = [ladder.candidate(Rung(start, degree)), ladder.candidate(ladder.line)]
        stand_in = np.array(
            [faded(wide, Candidate.estimate)[0], faded(wide, Candidate.influence)[0]]
        )

        @cache
        def loss(pair: tuple[int, ...]) -> float:
            if min(pair) < _narrowest(degree):
                return np.inf
            candidate = ladder.candidate(Rung(pair, degree))
            at_nodes = (
                np.array([candidate.estimate(), candidate.influence()])
                + (1 - candidate.support) * stand_in
            )
            return float(self._losses(*self._in_cells(at_nodes))[0].sum())

        best, previous = start, None
        while best != previous:
            previous = best
            for move in np.array([[-2, -2], [2, 2], [-1, 0], [1, 0], [0, -1], [0, 1]]):
                while loss(self._moved(best, move)) < loss(best):
                    best = self._moved(best, move)
        return loss(best), best

    def _moved(self, pair: tuple[int, ...], shift: Ints | int) -> tuple[int, ...]:
        return tuple(np.clip(np.add(pair, shift), 0, self._ladder.top).tolist())

    def _in_cells(self, values: Floats) -> Floats:
        """From the nodes to each cell's mean place."""
        halves = slice(None, -1), slice(1, None)
        first, *rest = (
            share * values[(..., *(halves[side] for side in sides))] for sides, share in self._nodes
        )
        return sum(rest, first)

    def _over_folds(self, values: Floats) -> Floats:
        segments, *cells = self._shape
        if values.shape[-len(self._shape)] == segments:
            return values
        by_fold = values.reshape(*values.shape[: -len(self._shape)], segments, -1, *cells)
        return np.asarray(by_fold.sum(axis=-len(self._shape)))


def _narrowest(degree: int) -> int:
    """The first step of a surface's ladder. Each degree doubles the window that a fit needs."""
    return 2 * degree
