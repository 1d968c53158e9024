"""A straight line: a column for each end of its range, between which every row is shared."""

from dataclasses import dataclass

import numpy as np

from gpasql._additive.terms.factor_term import PRIOR_VARIANCE
from gpasql._additive.terms.term import (
    BETWEEN_NODES,
    Block,
    DesignTerm,
    Entries,
    LocalBasis,
    RowBatch,
)
from gpasql._model.text import words


@dataclass(frozen=True)
class LineTerm(DesignTerm):
    low: float
    high: float
    #: A typical distance between its values.
    scale: float

    @property
    def basis(self) -> LocalBasis:
        return LocalBasis(np.array([[0], [1]]), BETWEEN_NODES)

    def entries(self, rows: RowBatch) -> Entries:
        return Entries(None, None, [(rows[self.column] - self.low) / (self.high - self.low)])

    def blocks(self) -> list[Block]:
        label, scales = self.variable.label, (self.high - self.low) / self.scale
        names = [f"{label}={end}" for end in words.ends(self.low, self.high, self.variable)]
        return [Block(label, 2, np.array([[0.0, 1.0]]), PRIOR_VARIANCE * scales**2, groups=names)]
