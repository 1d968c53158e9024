"""The trend T that a quantile of degree 1 is measured from: a local line through block medians.

    Q(τ | x) = T(x) + the kernel-weighted τ-quantile of y - T

The window's weights l take back most of T's noise. What is left has the weights d = L - l L, where
L holds those of the local line. With s the standard errors under l alone, and ρ the correlation of
the τ-quantile with the median,

    se² = s_τ² + (2 ρ s_τ s_½ Σ l d + s_½² Σ d²) / Σ l²,    ρ² = min(τ, 1 - τ) / max(τ, 1 - τ)
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.kernels import Kernel
from gpasql._core.lazy import lazy
from gpasql._smooth.equivalent_kernel import smoothed
from gpasql._sums.bin_table import Bins
from gpasql._sums.xy_table import XYBins, blocks_along_x, median_block_rows

_MOST_BLOCKS = 512


@dataclass(frozen=True)
class MedianTrend:
    blocks: Bins
    medians: Floats
    #: The least and the greatest x of the rows.
    ends: Floats
    h: float
    kernel: Kernel

    @classmethod
    def of(cls, rows: XYBins, h: float, kernel: Kernel) -> Self:
        """The rows are in order of x."""
        value = runs.numbered(rows.x)
        counts, total, half = runs.total(value, rows.rows), rows.rows.sum(), np.array([0.5])
        size = median_block_rows(np.array([total]), _MOST_BLOCKS)
        one_run, none_alone = np.zeros(len(counts), np.int64), np.zeros(len(counts), np.bool_)
        block = blocks_along_x(one_run, counts, size, none_alone)[value]
        x = rows._replace(least=rows.x, greatest=rows.x).in_blocks(block, half)[0]
        blocks = Bins.at(x, runs.total(block, rows.weight), runs.total(block, rows.rows))
        return cls(blocks, rows.in_blocks(block, half)[0], rows.x[[0, -1]], h, kernel)

    def __call__(self, at: Floats) -> Floats:
        return np.interp(at, *self._line)

    def with_own_noise(self, at: Floats, taus: Floats, se: Floats, median_se: Floats) -> Floats:
        """Standard errors (quantile, node) that take in the trend's, for a column of `taus`."""
        shared, unshared = (np.interp(at, self.blocks.x, sums) for sums in self._noise)
        correlation = np.sqrt(np.minimum(taus, 1 - taus) / np.maximum(taus, 1 - taus))
        added = 2 * correlation * se * median_se * shared + median_se**2 * unshared
        return np.asarray(np.sqrt(np.maximum(se**2 + added, 0)))

    @lazy
    def _line(self) -> tuple[Floats, Floats]:
        x, fitted = self.blocks.x, self._smoothed(self.medians[:, None], 1)[:, 0]
        if len(x) == 1:
            return x, fitted
        # Carry the end slopes on to the outermost rows.
        slopes = (np.diff(fitted) / np.diff(x))[[0, -1]]
        at_ends = fitted[[0, -1]] + slopes * (self.ends - x[[0, -1]])
        return np.insert(x, [0, len(x)], self.ends), np.insert(fitted, [0, len(x)], at_ends)

    @lazy
    def _noise(self) -> tuple[Floats, Floats]:
        """At each block, Σ l d and Σ d² over Σ l²."""
        each_alone, variance = np.eye(len(self.medians)), 1 / self.blocks.rows
        window, line = (self._smoothed(each_alone, degree) for degree in (0, 1))
        left = line - window @ line
        usual = window**2 @ variance
        return (window * left) @ variance / usual, left**2 @ variance / usual

    def _smoothed(self, columns: Floats, degree: int) -> Floats:
        """A block whose window has no fit keeps its own value."""
        sums = self.blocks.weight[:, None] * columns
        fitted = smoothed(self.blocks, sums, self.h, self.kernel, degree)[0]
        return np.where(np.isnan(fitted), columns, fitted)
