"""Leave-one-out cross-validation over all rows of a batch, for bandwidths in whole cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpasql._cells import plan
from gpasql._cells.lattice import Cells
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.errors import GpaError
from gpasql._core.kernels import Kernel
from gpasql._smooth.block import FEWEST_INTERVALS, Block
from gpasql._smooth.local import smooth
from gpasql._smooth.residuals import Residuals

# Four candidates to each doubling: the best is within 12% of any bandwidth, or 1.2% in RMSE.
LADDER = np.array([1, 2, 3, *(step << shift for shift in range(28) for step in (4, 5, 6, 7))])
# Rows this many core widths beyond the core are fitted, but have no say in the bandwidth.
_FOCUS = 0.5
# A bandwidth that leaves more than this share of rows with no neighbour is not considered.
_MOST_ALONE = 0.01
# A bandwidth that leaves no small holes may have this much more loss than the best.
_PRICE_OF_HOLES = 0.005
_TIE = 1e-12


@dataclass(frozen=True)
class Scope:
    """By curve and covariate, in cells: the rows that are scored, and the bandwidths to try."""

    first: Floats
    last: Floats
    narrowest: Ints
    widest: Ints
    #: The narrowest bandwidth that leaves no small holes in a rounded covariate.
    preferred: Floats

    @classmethod
    def of(cls, cells: Cells, kernel: Kernel, fewest: int) -> "Scope":
        """Windows span at least `fewest` cells."""
        lattice, dims = cells.lattice, cells.basis.dims
        focus = np.array([h.levelled().around_core(_FOCUS) for h in cells.histograms])
        first, last = np.floor(focus.transpose(1, 2, 0))
        spacing = np.array([histogram.spacing() for histogram in cells.histograms])
        bridging, preferred = 0.505 * spacing.transpose(1, 2, 0) / kernel.radius
        least = np.maximum(fewest, bridging)
        # A covariate that does not matter wants a window far wider than its range.
        most = plan.widest(kernel) * lattice.span * (1 if dims == 1 else 2)
        allowed = lattice.room / (kernel.reach + 0.25)
        if (allowed < fewest).any():
            raise GpaError("Too few cells are known around this grid. Use other bounds.")
        widest = np.searchsorted(LADDER, np.minimum(np.maximum(most, fewest), allowed), "right") - 1
        narrowest = np.minimum(np.searchsorted(LADDER, least), widest)
        return cls(first, last, LADDER[narrowest], LADDER[widest], preferred)

    def take(self, run: slice) -> "Scope":
        return Scope(*(getattr(self, name)[run] for name in self.__dataclass_fields__))

    def candidates(self, axis: int) -> list[int]:
        wanted = (self.narrowest[:, axis].min() <= LADDER) & (self.widest[:, axis].max() >= LADDER)
        return list(map(int, LADDER[wanted]))


@dataclass(frozen=True)
class Scores:
    """The bandwidths tried (candidate, covariate) and their mean losses (candidate, curve)."""

    half_width: Ints
    loss: Floats
    best: Ints

    def table(self, curve: int, width: Floats) -> Floats:
        """The bandwidths that suit one curve, in x's units, each followed by its loss."""
        loss = self.loss[:, curve]
        return np.column_stack([self.half_width * width, loss])[np.isfinite(loss)]


def fewest_cells(dims: int) -> int:
    """The narrowest candidate. More covariates leave fewer cells to each."""
    return {1: 4, 2: 2}.get(dims, 1)


def stride_for(half_width: float, span: int, kernel: Kernel, dims: int) -> int:
    """The cells between default grid points: a power of two."""
    most = min(half_width / plan.density(kernel, dims), span / FEWEST_INTERVALS[dims])
    return 1 << max(0, int(most).bit_length() - 1)


def coarseness(half_width: float, stride: int, kernel: Kernel, dims: int) -> int:
    """The widest cells whose edges still hold every grid point and every window's end."""
    factor = 1
    while not (half_width % (2 * factor) or stride % (2 * factor)):
        if half_width / (2 * factor) < plan.density(kernel, dims):
            break
        factor *= 2
    return factor


@dataclass(frozen=True)
class Validator:
    """Scores bandwidths on one batch of curves."""

    block: Block
    residuals: Residuals
    scope: Scope
    kernel: Kernel
    degree: int

    @cached_property
    def _scored(self) -> Bools:
        occupied, scope = self.residuals.occupied, self.scope
        index = np.array(occupied.cell).T
        inside = (index >= scope.first[occupied.curve]) & (index <= scope.last[occupied.curve])
        scored = np.asarray(inside.all(axis=1))
        return np.asarray(scored | (self._by_curve(scored) == 0)[occupied.curve])

    @cached_property
    def _mass(self) -> Floats:
        return self.residuals.occupied.spread.mass * self._scored

    @cached_property
    def _starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.residuals.occupied.curve, prepend=-1))

    def _by_curve(self, values: Floats | Bools) -> Floats:
        return np.add.reduceat(values, self._starts, dtype=np.float64)

    def losses(self, half_width: tuple[int, ...]) -> Floats:
        """The leave-one-out loss in each occupied cell, NaN where a row is alone."""
        dims = self.block.dims
        factor = tuple(coarseness(h, h, self.kernel, dims) for h in half_width)
        nodes = smooth(self.block.coarsened(factor), self.kernel, self.degree, half_width)
        return self.residuals.leave_one_out(nodes)

    def score(self, half_width: tuple[int, ...], losses: Floats | None = None) -> Floats:
        """Each curve's mean loss, or infinity if the bandwidth does not suit it."""
        losses = self.losses(half_width) if losses is None else losses
        alone = np.isnan(losses)
        total = self._by_curve(self._mass)
        lost = self._by_curve(alone * self._mass) / total
        mean = self._by_curve(np.where(alone | ~self._scored, 0, losses)) / total
        suits = (self.scope.narrowest <= half_width) & (self.scope.widest >= half_width)
        # Rows with no neighbour are charged twice the mean, as one neighbour would cost.
        return np.where(suits.all(axis=1) & (lost <= _MOST_ALONE), mean * (1 + 2 * lost), np.inf)

    def search(self) -> Scores:
        """Try every candidate for one covariate; for several, descend along each in turn."""
        if self.block.dims == 1:
            return self.ranked({(h,): self.score((h,)) for h in self.scope.candidates(0)})
        dims = self.block.dims
        ladders = [self.scope.candidates(axis) for axis in range(dims)]
        tried: dict[tuple[int, ...], Floats] = {}

        def improve(moves: list[Ints]) -> Ints:
            for move in moves:
                rungs = np.clip(move, 0, [len(ladder) - 1 for ladder in ladders])
                h = tuple(ladder[rung] for ladder, rung in zip(ladders, rungs, strict=True))
                if h not in tried:
                    tried[h] = self.score(h)
            self.block.forget()
            scores = self.ranked(tried)
            best = scores.half_width[scores.best[0]].tolist()
            return np.array([ladder.index(h) for ladder, h in zip(ladders, best, strict=True)])

        top = np.array([len(ladder) - 1 for ladder in ladders])
        best = improve([top - drop for drop in range(0, top.max() + 4, 4)])
        for step in (4, 2, 1):
            previous = best - 1
            while (previous != best).any():
                previous = best
                for direction in np.eye(dims, dtype=np.int64):
                    best = improve([best - step * direction, best + step * direction])
        return self.ranked(tried)

    def ranked(self, tried: dict[tuple[int, ...], Floats]) -> Scores:
        """Pick the least loss and, among losses that differ only by rounding, the widest window."""
        order = sorted(tried, key=lambda h: (np.prod(h), h))
        half_width, loss = np.array(order), np.array([tried[h] for h in order])
        spread = self.residuals.occupied.spread
        squares = (spread.yy + spread.mass * spread.response**2) * self._scored
        rounding = _TIE * self._by_curve(squares) / self._by_curve(self._mass)
        allowed = (half_width[:, None, :] <= self.scope.widest).all(axis=2)
        whole = np.where((half_width[:, None, :] >= self.scope.preferred).all(axis=2), loss, np.inf)
        usable = np.where(
            whole.min(axis=0) <= (1 + _PRICE_OF_HOLES) * loss.min(axis=0), whole, loss
        )
        good = allowed & (usable <= usable.min(axis=0) + rounding)
        return Scores(half_width, loss, len(order) - 1 - np.argmax(good[::-1], axis=0))
