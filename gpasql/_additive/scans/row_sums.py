"""All that an additive fit knows of its rows: sums over them, at some coefficients θ.

    r = w (y - μ),    W = w dμ/dη,    e = (y - μ) / √(dμ/dη)

A row counts as often as its `counts` says, in every sum.
"""

from typing import NamedTuple, Protocol

from gpasql._core.arrays import Floats, Ints


class ByFold(NamedTuple):
    """With clusters hashed into folds. Only the folds that have rows are listed."""

    #: Xᵀ r by fold and column, and Σ w by fold.
    scores: Floats
    weight: Floats
    #: By column, how many folds have rows there.
    seen: Ints


class TermSums(NamedTuple):
    #: By slot: its rows, Σ W, Σ w W and Σ r², and the mean of the term's first value u under W.
    rows: Floats
    information: Floats
    weighted_information: Floats
    squares: Floats
    mean_value: Floats
    #: Σ r by slot and by one of a few folds. Independent rows have one column.
    residuals: Floats
    #: Xᵀ diag(w) X, for its own columns.
    products: Floats
    #: Of e: within levels, if the term has some, and else over all rows.
    kurtosis: float


class Totals(NamedTuple):
    rows: float
    #: Σ w y and Σ w times the exposure.
    y: float
    exposure: float
    #: Σ r² and Σ w e².
    squares: float
    pearson: float
    #: Σ y, Σ (y - μ)² and Σ dμ/dη, with no weights.
    plain_y: float
    plain_squares: float
    plain_variance: float
    #: That of the fit, and that of one mean for all rows.
    deviance: float
    null_deviance: float
    #: The deviance within counted rows, if y is binary or has no link.
    hidden_deviance: float
    #: How many rows have a spread of their own, a y that is not 0 or 1, and a μ all but at its
    #: limit.
    spread_rows: float
    not_binary: float
    saturated: float
    #: Under a link, Σ 1 / y and Σ 1 / y² where y is above 0.
    reciprocals: float
    squared_reciprocals: float


class RowSums(NamedTuple):
    #: H = Xᵀ diag(W) X, and Xᵀ diag(r²) X. With clusters, the second has only each term's own part.
    information: Floats
    squares: Floats
    #: By column: Xᵀ r, Xᵀ 1, Xᵀ w and Xᵀ w W.
    score: Floats
    rows: Floats
    weight: Floats
    weighted_information: Floats
    terms: list[TermSums]
    totals: Totals
    folds: ByFold | None

    @property
    def unevenness(self) -> float:
        """The mean of w² over the square of the mean of w."""
        return float(
            self.weighted_information[0] / self.information[0, 0] * self.rows[0] / self.weight[0]
        )


class Summed(Protocol):
    """Rows that can be summed over: a sample in memory, or a source that is scanned."""

    def sums(self, coefficients: Floats, for_errors: bool) -> RowSums:
        """Unless they are `for_errors`, the squares and the folds may be left out."""

    def slopes(self, coefficients: Floats, step: Floats, shares: Floats) -> Floats:
        """stepᵀ Xᵀ r, after each share of a step. That is the likelihood's slope along it."""
