"""What one scan over all rows says of an additive model's residuals  r = w (y - μ)."""

from typing import NamedTuple

from gpasql._core.arrays import Floats, Ints


class FoldResiduals(NamedTuple):
    """With clusters hashed into folds."""

    #: Xᵀ r by fold and column, and Σ w by fold.
    scores: Floats
    weight: Floats
    #: By column, how many folds have rows there.
    seen: Ints


class StepResiduals(NamedTuple):
    """Along one curve, in the steps that have rows."""

    key: Ints
    #: Σ r by step and by one of a few folds. Independent rows have one column.
    sums: Floats
    squares: Floats


class ResidualSums(NamedTuple):
    #: Xᵀ r.
    score: Floats
    #: Σ r² in the bins of each curve and factor, and over all rows.
    squares: list[Floats]
    total_squares: float
    #: Σ r² / W, which is Pearson's χ².
    pearson: float
    #: By the number of each term that is a curve.
    by_step: dict[int, StepResiduals]
    #: Σ W in the bins of each curve and factor. Empty unless that was asked for.
    weights: list[Floats]
    folds: FoldResiduals | None = None
