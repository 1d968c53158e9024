"""Assembles curves from cells: picks bandwidths, then reads off the grid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpasql._arrays import Floats, Ints
from gpasql._cells.lattice import Cells, renumbered
from gpasql._curve import Curve
from gpasql._kernels import Kernel
from gpasql._progress import report
from gpasql._smooth.adaptive import local_half_widths
from gpasql._smooth.block import Block, Occupied, batches
from gpasql._smooth.crossval import Scope, Scores, Validator, coarseness, stride_for
from gpasql._smooth.local import Nodes, smooth
from gpasql._smooth.residuals import Residuals


@dataclass(frozen=True)
class Smoother:
    """Fits the curves of one table of cells. Every curve must have rows near its grid."""

    cells: Cells
    kernel: Kernel
    degree: int

    def fixed(self, half_width: Floats) -> list[Curve]:
        """Curves at given bandwidths, in cells by curve and covariate."""
        return [
            curve
            for run, block, occupied in self._batches()
            for curve in self._assemble(run.start, block, occupied, half_width[run])
        ]

    def cross_validated(self) -> list[Curve]:
        curves = []
        for run, validator in self._validators():
            scores = validator.search()
            occupied, best = validator.residuals.occupied, scores.half_width[scores.best]
            fitted = self._assemble(run.start, validator.block, occupied, best.astype(np.float64))
            curves += self._with_scores(run, fitted, scores)
        return curves

    def adaptive(self) -> list[Curve]:
        curves = []
        for run, validator in self._validators():
            local, scores = local_half_widths(validator)
            curves += self._with_scores(run, self._assemble_local(run, validator, local), scores)
        return curves

    def scores(self, trim: float) -> Iterator[tuple[Floats, Floats]]:
        """For each curve, its best bandwidths and its table of scores, with no grid."""
        for run, validator in self._validators(trim):
            scores = validator.search()
            for i, width in enumerate(self.cells.lattice.width[run]):
                yield scores.half_width[scores.best[i]] * width, _score_table(scores, i, width)

    def _batches(self) -> Iterator[tuple[slice, Block, Occupied]]:
        for run, block, occupied in batches(self.cells):
            report("Fitting curves", run.start, len(self.cells.rows))
            yield run, block, occupied

    def _validators(self, trim: float = 0.0) -> Iterator[tuple[slice, Validator]]:
        scope = Scope.of(self.cells, self.kernel, trim)
        for run, block, occupied in self._batches():
            residuals = Residuals(occupied)
            yield run, Validator(block, residuals, scope.take(run), self.kernel, self.degree)

    def _with_scores(self, run: slice, curves: list[Curve], scores: Scores) -> list[Curve]:
        widths = self.cells.lattice.width[run]
        return [replace(c, scores=_score_table(scores, i, widths[i])) for i, c in enumerate(curves)]

    def _strides(self, curve: int, half_width: Floats) -> tuple[int, ...]:
        lattice = self.cells.lattice
        if lattice.stride:
            return lattice.stride
        spans, dims = lattice.span[curve].tolist(), len(half_width)
        strides = [
            stride_for(h, n, self.kernel, dims) for h, n in zip(half_width, spans, strict=True)
        ]
        return tuple(strides if lattice.high is None else map(math.gcd, strides, spans))

    def _assemble(
        self, first: int, block: Block, occupied: Occupied, half_width: Floats
    ) -> list[Curve]:
        """Curves that share a bandwidth and a stride are fitted together."""
        plans = [(tuple(h), self._strides(first + i, h)) for i, h in enumerate(half_width)]
        curves: dict[int, Curve] = {}
        for h, stride in dict.fromkeys(plans):
            chosen = np.array([plan == (h, stride) for plan in plans])
            members = np.flatnonzero(chosen)
            part, rows = block, occupied
            if not chosen.all():
                part = block.only(members)
                rows = Occupied(renumbered(occupied.table, chosen), occupied.basis)
            factor = tuple(
                coarseness(*pair, self.kernel, block.dims) for pair in zip(h, stride, strict=True)
            )
            nodes = smooth(part.coarsened(factor), self.kernel, self.degree, h)
            for member, curve in zip(
                members, self._read_off(first + members, nodes, rows, stride, h), strict=True
            ):
                curves[int(member)] = curve
        return [curves[i] for i in range(len(plans))]

    def _assemble_local(self, run: slice, validator: Validator, local: Ints) -> list[Curve]:
        """Each node takes the exact estimate at its own bandwidth."""
        block, residuals = validator.block, validator.residuals
        occupied = residuals.occupied
        own = local[occupied.curve, occupied.cell[0] - block.start[0]]
        values = {name: np.empty(local.shape) for name in ("estimate", "se", "weight")}
        losses = np.empty(len(own))
        for h in np.unique(local).tolist():
            nodes = smooth(block, self.kernel, self.degree, (h,))
            for name, fitted in _node_values(nodes, residuals).items():
                np.copyto(values[name], fitted, where=local == h)
            np.copyto(losses, residuals.leave_one_out(nodes), where=own == h)
        values["bandwidth"] = local * self.cells.lattice.width[run]
        curves = []
        for i, (rows, error) in enumerate(_errors(occupied, losses)):
            order = np.argsort(own[rows])
            counts = np.cumsum(occupied.column("n")[rows][order])
            median = own[rows][order][np.searchsorted(counts, counts[-1] / 2)]
            stride = self._strides(run.start + i, np.array([own[rows].min()]))
            mine = {name: array[i] for name, array in values.items()}
            curves.append(
                self._curve(run.start + i, block, mine, stride, (median,), occupied, rows, error)
            )
        return curves

    def _read_off(
        self,
        curves: Ints,
        nodes: Nodes,
        occupied: Occupied,
        stride: tuple[int, ...],
        half_width: tuple[float, ...],
    ) -> Iterator[Curve]:
        residuals = Residuals(occupied)
        values = _node_values(nodes, residuals)
        for i, (rows, error) in enumerate(_errors(occupied, residuals.leave_one_out(nodes))):
            mine = {name: array[i] for name, array in values.items()}
            yield self._curve(
                int(curves[i]), nodes.block, mine, stride, half_width, occupied, rows, error
            )

    def _curve(
        self,
        curve: int,
        block: Block,
        values: dict[str, Floats],
        stride: tuple[int, ...],
        half_width: tuple[float, ...],
        occupied: Occupied,
        rows: slice,
        error: float | None,
    ) -> Curve:
        cells, lattice = self.cells, self.cells.lattice
        low, width = lattice.low[curve], lattice.width[curve]
        intervals = -(-lattice.span[curve] // stride)
        span = intervals * stride
        on_grid = tuple(
            slice(-start, -start + cells_along // factor + 1, step // factor)
            for start, factor, cells_along, step in zip(
                block.start, block.factor, span, stride, strict=True
            )
        )
        values = {name: array[on_grid].flatten() for name, array in values.items()}
        values["estimate"] += cells.centre[curve]
        if lattice.high is None:
            index = np.array([along[rows] for along in occupied.cell]).T
            inside = ((index >= 0) & (index < span)).all(axis=1)
            high, beyond = (
                low + span * width,
                cells.rows[curve] - occupied.column("n")[rows] @ inside,
            )
        else:
            high, beyond = lattice.high[curve], cells.beyond[curve]
        return Curve(
            low=tuple(low.tolist()),
            high=tuple(high.tolist()),
            intervals=tuple(intervals.tolist()),
            bandwidth=tuple((half_width * width).tolist()),
            rows=int(cells.rows[curve]),
            beyond=int(beyond),
            error=error,
            values=values,
            scores=np.empty((0, len(low) + 1)),
        )


def _node_values(nodes: Nodes, residuals: Residuals) -> dict[str, Floats]:
    se = residuals.standard_errors(nodes)
    return {"estimate": nodes.estimate, "se": se, "weight": nodes.weight}


def _errors(occupied: Occupied, losses: Floats) -> Iterator[tuple[slice, float | None]]:
    """For each curve, its run of occupied cells and their root mean squared loss."""
    edges = np.searchsorted(occupied.curve, np.arange(occupied.curve[-1] + 2))
    known = ~np.isnan(losses)
    mass = np.add.reduceat(occupied.spread.mass * known, edges[:-1])
    loss = np.add.reduceat(np.where(known, losses, 0), edges[:-1])
    for i in range(len(mass)):
        yield slice(*edges[i : i + 2]), float(np.sqrt(loss[i] / mass[i])) if mass[i] else None


def _score_table(scores: Scores, curve: int, width: Floats) -> Floats:
    loss = scores.loss[:, curve]
    return np.column_stack([scores.half_width * width, loss])[np.isfinite(loss)]
