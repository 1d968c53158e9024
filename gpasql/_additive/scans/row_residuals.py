"""What each row adds to an additive fit's sums, given its η.

r = w (y - μ),    W = w dμ/dη,    e = (y - μ) / √(dμ/dη)
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpasql._additive.scans.row_sums import Totals
from gpasql._additive.terms.links import IDENTITY, Link
from gpasql._additive.terms.term import RowBatch
from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.lazy import lazy
from gpasql._predict.in_numpy import NUMPY

# A μ whose slope is under this share of the usual is at its limit, for all that the rows can say.
_SATURATED = 1e-6
# With less than this slope, the fourth power of a residual could overflow.
_TINY = 1e-70


@dataclass(frozen=True)
class RowResiduals:
    """An array that is the same in every row has just one number."""

    link: Link
    y: Floats
    mean: Floats
    weight: Floats
    copies: Floats
    exposure: Floats
    #: The variance of y among the rows that a counted row stands for.
    spread: Floats

    @classmethod
    def of(cls, rows: RowBatch, link: Link, eta: Floats) -> Self:
        weight, copies, exposure = (rows.get(n, np.ones(1)) for n in ("w", "copies", "exposure"))
        spread = np.zeros(1)
        if "sd" in rows:
            spread = np.where(copies > 1, rows["sd"] ** 2 * (1 - 1 / copies), 0)
        mean = link.mean(NUMPY, eta) * exposure
        return cls(link, rows["y"], mean, weight, copies, exposure, spread)

    @lazy
    def _slope(self) -> Floats:
        return np.ones(1) if self.link is IDENTITY else np.asarray(self.link.slope(self.mean))

    @lazy
    def _deviation(self) -> Floats:
        return self.y - self.mean

    @lazy
    def _square(self) -> Floats:
        return self._deviation**2 + self.spread

    @lazy
    def _pearson(self) -> Floats:
        return self._square if self.link is IDENTITY else self._square / (self._slope + _TINY)

    def weights(self) -> dict[str, Floats]:
        """By name, what is summed by each term's slots. Each counts a row as often as it should."""
        counted = self.copies * self.weight
        return {
            "W": counted * self._slope,
            "r²": counted * self.weight * self._square,
            "r": self.residuals(),
            "e⁴": self.copies * self._fourth(),
            "e²": self.copies * self._pearson,
            "wW": counted * self.weight * self._slope,
            "w": counted,
            "1": self.copies,
        }

    def _fourth(self) -> Floats:
        """Within a counted row, y is taken to be normal or, under a link, a multiple of a count."""
        if not self.spread.any():
            return self._pearson**2
        hidden = 2 * self.spread * (2 * self._deviation**2 + self.spread)
        if self.link is not IDENTITY:
            hidden += self.spread * runs.ratio(self.spread, self.link.slope(self.y)) ** 2
        return self._pearson**2 + hidden / (self._slope**2 + _TINY)

    def residuals(self) -> Floats:
        return self.copies * self.weight * self._deviation

    def totals(self, usual_mean: float) -> Totals:
        """The null deviance is that about `usual_mean`."""
        link, y, spread = self.link, self.y, self.spread
        not_binary: Floats = np.ones(1)
        hidden, saturated, reciprocals = spread, np.zeros(1), np.zeros(1)
        if link.domain == (0, 1):
            not_binary = np.where(np.abs(y * (1 - y) - spread) > 1e-6 * spread + 1e-12, 1.0, 0.0)
            if spread.any():
                hidden = y * link.deviance(np.ones(1), y) + (1 - y) * link.deviance(np.zeros(1), y)
        if link is not IDENTITY:
            is_near = self._slope < _SATURATED * link.slope(usual_mean) * self.exposure
            saturated = 1.0 * (is_near & (link.slope(y) == 0))
            reciprocals = np.sign(y) / np.maximum(y, _TINY)
        return Totals(
            rows=self._total(np.ones(1)),
            y=self._weighted_total(y),
            exposure=self._weighted_total(self.exposure),
            squares=self._weighted_total(self.weight * self._square),
            pearson=self._weighted_total(self._pearson),
            plain_y=self._total(y),
            plain_squares=self._total(self._square),
            plain_variance=self._total(self._slope),
            deviance=self._weighted_total(link.deviance(y, self.mean)),
            null_deviance=self._weighted_total(link.deviance(y, usual_mean * self.exposure)),
            hidden_deviance=self._weighted_total(hidden),
            spread_rows=self._total(np.sign(spread)),
            not_binary=self._total(not_binary),
            saturated=self._total(saturated),
            squared_reciprocals=self._total(reciprocals**2),
            reciprocals=self._total(reciprocals),
        )

    def _total(self, values: Floats) -> float:
        return _sum_of_products(self.copies, values, len(self.y))

    def _weighted_total(self, values: Floats) -> float:
        return _sum_of_products(self.copies * self.weight, values, len(self.y))


def _sum_of_products(one: Floats, other: Floats, rows: int) -> float:
    if len(one) == len(other) == rows:
        return float(one @ other)
    return float(one.mean() * other.mean() * rows)
