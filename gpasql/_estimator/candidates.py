"""The fits that `bandwidth="auto"` averages, each with its error on every cell left out whole.

    m₋꜀(x꜀) = (m(x꜀) - λ꜀ ȳ꜀) / (1 - λ꜀)

ȳ꜀ is the mean of cell c, and λ꜀ its share of its own estimate. Tied rows lie in one cell, so they
leave together. With clusters, m is fitted without the fold that it is scored on.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.kernels import BIWEIGHT
from gpasql._estimator.local_polynomial import fit_at
from gpasql._estimator.pooling import pool
from gpasql._estimator.residuals import Residuals
from gpasql._moments.basis import Basis
from gpasql._moments.dense import Dense

# Bandwidths in cells, about √2 apart.
_LADDER = [step << shift for shift in range(14) for step in (2, 3)]
# By the number of covariates: the narrowest bandwidth, and the fewest nodes to one that are solved.
_FEWEST_CELLS, _NODES = {1: 4, 2: 2}, {1: 12, 2: 4}
# A window is half trusted if it is worth this many rows, and if it holds this many values of x.
_ENOUGH_ROWS, _ENOUGH_VALUES = 6, 5
# At an end of the rows every estimate is worth less. Half will do if a window holds this many.
_FULL_ROWS = 10
# A cell that makes up this much of its own estimate cannot be left out.
_MOST_LEVERAGE = 0.9


class Candidate(NamedTuple):
    """One fit. Arrays end in the axes of the nodes, or in one of occupied cells."""

    bandwidth: tuple[int, ...]
    #: At nodes: the estimate and its derivatives per cell, Σ l² for each, and from 0 to 1 how
    #: much of its weight the candidate keeps.
    estimates: Floats
    variances: Floats
    trust: Floats
    #: In cells: the leverage and, by fold, the error when the cell is left out.
    leverage: Floats
    misses: Floats


class Candidates:
    """Fits one table of cells. `folds` holds the same rows, with a curve for each fold."""

    def __init__(
        self, table: pl.DataFrame, folds: pl.DataFrame | None, basis: Basis, derivative: int
    ) -> None:
        self.cells, self.derivative = Residuals(table, basis), derivative
        self.dense = self._fitted = Dense.of(
            table, basis, (None, None), np.ones(basis.dims, np.int64)
        )
        totals = tuple(part for index in self.cells.cell for part in (index, 0, 0))
        tested = trained = np.array([t[totals].T for t in (self.dense.weight, self.dense.response)])
        within = self.cells.yy
        if folds is not None:  # the batch holds all rows, and then all but each fold
            each = Dense.of(folds, basis, (None, None), np.array(self.dense.nodes) - 1)
            others = each.without_each().tensors
            self._fitted = each.holding(
                {
                    name: np.concatenate([t, others[name]], -1)
                    for name, t in self.dense.tensors.items()
                }
            )
            tested = np.array([t[totals].T for t in (each.weight, each.response)])
            trained, within = trained - tested, Residuals(folds, basis).yy
        #: The weight of each fold and cell, and the sum of squares within those.
        self.weight: Floats = tested[0]
        self.within = float(np.maximum(within, 0).sum())
        self._means, self._trained = tested[1] / np.where(tested[0] > 0, tested[0], 1), trained
        self._occupied = self.on_nodes(np.ones_like(self.cells.weight))
        self._made: dict[tuple[tuple[int, ...], int], Candidate] = {}

    def ladder(self) -> list[Candidate]:
        """From narrow to wide, and last a line. Two covariates keep their best ratio throughout."""
        dims, degree = self.dense.dims, self.cells.basis.degree
        rungs = [
            [h for h in _LADDER if _FEWEST_CELLS[dims] <= h <= max(4, 1.5 * n)]
            for n in self.dense.nodes
        ]
        best = top = np.array([len(own) - 1 for own in rungs])

        def at(index: Ints, degree: int = degree) -> Candidate:
            key = (
                tuple(own[i] for own, i in zip(rungs, np.clip(index, 0, top), strict=True)),
                degree,
            )
            if key not in self._made:
                self._made[key] = self._candidate(*key)
            return self._made[key]

        def loss(index: Ints) -> float:
            """Cells that a candidate cannot judge cost a little more than with the widest."""
            sound = np.isfinite(at(index).misses) & (at(index).leverage < 0.5)
            misses = np.where(sound, at(index).misses, 1.2 * np.nan_to_num(at(top).misses))
            return float((self.weight * misses**2).sum())

        if dims > 1:
            best, previous = np.maximum(top - 4, 0), top + 1
            while (best != previous).any():
                previous = best
                for step in np.eye(dims, dtype=np.int64):
                    best = min((np.clip(best + k * step, 0, top) for k in (0, -1, 1, 2)), key=loss)
        first = best.max() if dims == 1 else min(2, best.max())
        return [*(at(best + shift) for shift in range(-first, (top - best).max() + 1)), at(top, 1)]

    def at_cells(self, values: Floats) -> Floats:
        """From nodes to the mean of each occupied cell."""
        flat = values.reshape(*values.shape[: -self.dense.dims], -1)
        corners = self.cells.placed(self.dense)[1]
        return np.asarray(sum(share * flat.take(node, axis=-1) for _, node, share in corners))

    def on_nodes(self, values: Floats) -> Floats:
        """From occupied cells to their first corners, with zeros elsewhere."""
        spread = np.zeros((*values.shape[:-1], math.prod(self.dense.nodes)))
        spread[..., self.cells.placed(self.dense)[1][0][1]] = values
        return spread.reshape(*values.shape[:-1], *self.dense.nodes)

    def _candidate(self, bandwidth: tuple[int, ...], degree: int) -> Candidate:
        """Solved at coarse nodes, and interpolated to the fine ones."""
        dims, count, folds = self.dense.dims, self.derivative + 1, len(self.weight)
        factor = [1 << max(0, (h // _NODES[dims]).bit_length() - 1) for h in bandwidth]
        fit = fit_at(self._fitted.coarsened(factor), BIWEIGHT, degree, bandwidth)
        level = fit.coefficient()
        estimates, variances = np.zeros((2, count, *level.shape[1:]))
        for r in range(min(count, degree + 1)):
            per_cell = math.factorial(r) / bandwidth[0] ** r
            estimates[r] = (fit.coefficient(r) if r else level)[0] * per_cell
            variances[r] = fit.variance(term=r)[0] * per_cell**2
        sound = _eroded(np.isfinite(level[0]) & (fit.inverse[1][0] == degree), factor)
        worth, constant = 1 / np.maximum(variances[0], 1e-300), fit.terms[0]
        held = fit.design[constant][0] ** 2 / np.maximum(fit.squared_design[constant][0], 1e-300)
        one_sided = np.minimum(2 * worth / _ENOUGH_ROWS, held / _FULL_ROWS)
        trust = sound * _ramp(np.maximum(worth / _ENOUGH_ROWS, one_sided))
        own = fit.inverse[0][0, 0, -folds:] * BIWEIGHT(np.zeros(1)) ** dims
        smooth = _refined(
            np.concatenate([estimates, level[-folds:]]), factor, self.dense.nodes, cubic=True
        )
        rough = _refined(
            np.concatenate([variances, own, trust[None]]), factor, self.dense.nodes, cubic=False
        )
        # A tent weighs the values in a window at one half on average.
        trust = rough[-1] * _ramp(pooled(self._occupied, bandwidth) / (_ENOUGH_VALUES / 2) ** dims)
        own = self.at_cells(rough[count:-1])
        free = 1 - own * self._trained[0]
        others = self.at_cells(smooth[count:]) - own * self._trained[1]
        misses = self._means - others / np.where(free > 1 - _MOST_LEVERAGE, free, np.nan)
        return Candidate(
            bandwidth,
            smooth[:count],
            rough[:count],
            trust,
            np.minimum(1 - free.mean(axis=0), 1),
            misses,
        )


def pooled(values: Floats, reach: Sequence[Floats | float]) -> Floats:
    """Under a tent along each of the last axes."""
    for axis, own in enumerate(reach, -len(reach)):
        values = pool(values.swapaxes(axis, -1), own).swapaxes(axis, -1)
    return values


def _ramp(worth: Floats) -> Floats:
    """0 up to a worth of 1/2, rising smoothly to 1 at 3/2."""
    share = np.clip(worth - 0.5, 0, 1)
    return share * share * (3 - 2 * share)


def _eroded(sound: Bools, factor: Sequence[int]) -> Bools:
    """The sound nodes whose interpolation takes in no others."""
    for axis, wide in enumerate(factor):
        for _ in range(2 if wide > 1 else 1):
            line = sound.swapaxes(0, axis)
            padded = np.concatenate([line[:1], line, line[-1:]])
            sound = (line & padded[:-2] & padded[2:]).swapaxes(0, axis)
    return sound


def _refined(values: Floats, factor: Sequence[int], nodes: Sequence[int], cubic: bool) -> Floats:
    """From coarse nodes to fine ones, along all axes but the first."""
    values = np.where(np.isnan(values), 0, values)
    for axis, (wide, count) in enumerate(zip(factor, nodes, strict=True), 1):
        if wide > 1:
            line = values.swapaxes(axis, -1)
            onwards = np.array([3.0, -3.0, 1.0] if line.shape[-1] > 2 else [2.0, -1.0])[:, None]
            first, last = (end[..., : len(onwards)] @ onwards for end in (line, line[..., ::-1]))
            padded = np.concatenate([first, line, last, last], axis=-1)
            fours = np.stack([padded[..., k : k + line.shape[-1]] for k in range(4)], axis=-1)
            values = (
                (fours @ _stencil(wide, cubic))
                .reshape(*line.shape[:-1], -1)[..., :count]
                .swapaxes(axis, -1)
            )
    return values


@cache
def _stencil(factor: int, cubic: bool) -> Floats:
    """Lagrange weights of the four nodes around each of `factor` places."""
    u = np.arange(factor) / factor
    if not cubic:
        return np.array([0 * u, 1 - u, u, 0 * u])
    inner = 3 * (u * u - 1) * (u - 2), -3 * u * (u + 1) * (u - 2)
    return np.array([-u * (u - 1) * (u - 2), *inner, u * (u * u - 1)]) / 6
