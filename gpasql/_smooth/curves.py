"""Fits curves from cells, a batch at a time, at given or chosen bandwidths."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpasql._cells.lattice import Cells, renumbered
from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Curve
from gpasql._core.kernels import Kernel
from gpasql._smooth import adaptive
from gpasql._smooth.block import Block, batches
from gpasql._smooth.crossval import Scope, Scores, Validator, coarseness, fewest_cells, stride_for
from gpasql._smooth.local import smooth
from gpasql._smooth.occupied import Occupied
from gpasql._smooth.readout import Readout
from gpasql._smooth.residuals import Residuals


@dataclass(frozen=True)
class Smoother:
    """Fits the curves of one table of cells. Every curve must have rows near its grid."""

    cells: Cells
    kernel: Kernel
    degree: int

    def fixed(self, half_width: Floats) -> list[Curve]:
        """Curves at given bandwidths, in cells by curve and covariate."""
        curves = []
        for run, block, occupied in batches(self.cells):
            curves += self._constant(run, block, occupied, half_width[run])
        return curves

    def cross_validated(self) -> list[Curve]:
        curves = []
        for run, validator in self._validators(fewest_cells(self.cells.basis.dims)):
            scores = validator.search()
            best = scores.half_width[scores.best].astype(np.float64)
            fitted = self._constant(run, validator.block, validator.residuals.occupied, best)
            curves += self._with_scores(run, fitted, scores)
        return curves

    def adaptive(self) -> list[Curve]:
        curves = []
        for run, validator in self._validators(adaptive.FEWEST_CELLS):
            local, scores = adaptive.local_half_widths(validator)
            curves += self._with_scores(run, self._varying(run, validator, local), scores)
        return curves

    def scores(self) -> Iterator[tuple[Floats, Floats]]:
        """For each curve, its best bandwidths and its table of scores, with no grid."""
        for run, validator in self._validators(fewest_cells(self.cells.basis.dims)):
            scores = validator.search()
            for i, width in enumerate(self.cells.lattice.width[run]):
                yield scores.half_width[scores.best[i]] * width, scores.table(i, width)

    def _validators(self, fewest: int) -> Iterator[tuple[slice, Validator]]:
        scope = Scope.of(self.cells, self.kernel, fewest)
        for run, block, occupied in batches(self.cells):
            residuals = Residuals(occupied)
            yield run, Validator(block, residuals, scope.take(run), self.kernel, self.degree)

    def _with_scores(self, run: slice, curves: list[Curve], scores: Scores) -> list[Curve]:
        widths = self.cells.lattice.width[run]
        return [replace(curve, scores=scores.table(i, widths[i])) for i, curve in enumerate(curves)]

    def _stride(self, number: int, half_width: Floats) -> tuple[int, ...]:
        lattice, dims = self.cells.lattice, len(half_width)
        if lattice.stride:
            return lattice.stride
        spans = lattice.span[number].tolist()
        free = [stride_for(h, n, self.kernel, dims) for h, n in zip(half_width, spans, strict=True)]
        return tuple(free if lattice.high is None else map(math.gcd, free, spans))

    def _constant(
        self, run: slice, block: Block, occupied: Occupied, half_width: Floats
    ) -> list[Curve]:
        """One bandwidth for each curve. Curves that share it, and a stride, are fitted together."""
        plans = [(tuple(h), self._stride(run.start + i, h)) for i, h in enumerate(half_width)]
        curves = {}
        for h, stride in dict.fromkeys(plans):
            chosen = np.array([plan == (h, stride) for plan in plans])
            part, rows = block, occupied
            if not chosen.all():
                part, rows = (
                    block.only(chosen),
                    replace(occupied, table=renumbered(occupied.table, chosen)),
                )
            factor = (
                coarseness(*axis, self.kernel, block.dims) for axis in zip(h, stride, strict=True)
            )
            nodes = smooth(part.coarsened(tuple(factor)), self.kernel, self.degree, h)
            readout = Readout.of(nodes, Residuals(rows))
            for member, i in enumerate(np.flatnonzero(chosen).tolist()):
                curves[i] = readout.curve(member, self.cells, run.start + i, stride, half_width[i])
        return [curves[i] for i in range(len(plans))]

    def _varying(self, run: slice, validator: Validator, local: Ints) -> list[Curve]:
        """Each node takes the exact estimate at its own bandwidth."""
        block, residuals = validator.block, validator.residuals
        occupied = residuals.occupied
        own = local[occupied.curve, occupied.cell[0] - block.start[0]]
        values: dict[str, Floats] = {}
        losses = np.empty(len(own))
        for h in np.unique(local).tolist():
            part = Readout.of(smooth(block, self.kernel, self.degree, (h,)), residuals)
            for name, fitted in part.values.items():
                values[name] = np.where(local == h, fitted, values.get(name, fitted))
            np.copyto(losses, part.losses, where=own == h)
        values["bandwidth"] = local * self.cells.lattice.width[run]
        readout = Readout(block, occupied, values, losses)
        curves = []
        for i, number in enumerate(range(run.start, run.stop)):
            widths, rows = own[occupied.of(i)], occupied.rows[occupied.of(i)]
            median = np.quantile(widths, [0.5], weights=rows, method="inverted_cdf")
            stride = self._stride(number, widths.min(keepdims=True))
            curves.append(readout.curve(i, self.cells, number, stride, median))
        return curves
