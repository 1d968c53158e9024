"""The joint distribution of x and y, as bins whose rows lie evenly between two values of y."""

from typing import NamedTuple, Self

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats, Ints

_GOLDEN = (5**0.5 - 1) / 2
_AROUND = 100


class Distribution(NamedTuple):
    """Each bin's mean x, its least and greatest y, and its Σ w, Σ w² and rows."""

    x: Floats
    least: Floats
    greatest: Floats
    weight: Floats
    squared: Floats
    rows: Floats
    #: From 0 to 1: where to put a bin when it must be one point. Bins side by side take places far
    #: apart, so together they fill their range of y evenly.
    phase: Floats

    @classmethod
    def of(cls, table: pl.DataFrame) -> Self:
        x, least, greatest, w, ww, n, number = (
            table[name].to_numpy() * 1.0
            for name in ("x0", "least", "greatest", "w", "ww", "n", "bin0")
        )
        return cls(x, least, greatest, w, ww, n, number * _GOLDEN % 1)

    @property
    def points(self) -> Floats:
        return self.least + self.phase * (self.greatest - self.least)

    def take(self, index: Ints | slice) -> Self:
        return type(self)(*(values[index] for values in self))

    def divided(self, share: float) -> Self:
        """With each bin cut into slices of y that hold at most a share of the rows at their x."""
        running = np.append(0, np.cumsum(self.rows))
        # The rows of the bins on either side stand for those at one x.
        around = running[np.minimum(np.arange(len(self.x)) + _AROUND, len(self.x))]
        around = around - running[np.maximum(np.arange(len(self.x)) - _AROUND, 0)]
        count = np.where(self.least < self.greatest, np.ceil(self.rows / (share * around)), 1)
        count = np.minimum(count, self.rows).astype(np.int64)
        bins = self.take(np.repeat(np.arange(len(count)), count))
        number, count = (
            np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count),
            np.repeat(count, count),
        )
        step = (bins.greatest - bins.least) / count
        least = bins.least + number * step
        return bins._replace(
            least=least,
            greatest=least + step,
            weight=bins.weight / count,
            squared=bins.squared / count,
            rows=bins.rows / count,
        )

    def less(self, values: Floats) -> Self:
        return self._replace(least=self.least - values, greatest=self.greatest - values)

    def share_below(self, q: Floats, tied: float) -> Floats:
        """The share of each bin's rows below a value. Rows at that very value count as `tied`."""
        width = self.greatest - self.least
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            share = np.clip((q - self.least) / width, 0, 1)
        return np.where(np.isnan(share), tied, share)

    def in_blocks(self, block: Ints, levels: Floats) -> Floats:
        """Quantiles (level, block) of y, for blocks of bins numbered from 0."""
        order = np.lexsort((self.least + self.greatest, block))
        # Each block's weights add up to 1, so that a light one is not lost in rounding.
        share = self.weight[order] / np.bincount(block, self.weight)[block[order]]
        running = np.cumsum(share)
        wanted = np.arange(block.max() + 1) + levels[:, None]
        found = np.minimum(np.searchsorted(running, wanted), len(order) - 1)
        inside = np.clip(1 - (running[found] - wanted) / share[found], 0, 1)
        return np.asarray(
            self.least[order[found]] + inside * (self.greatest - self.least)[order[found]]
        )
