"""A factor: a column for each level."""

from dataclasses import dataclass

import numpy as np

from gpasql._additive.terms.term import Block, DesignTerm, Entries, LocalBasis, Places, RowBatch
from gpasql._core.errors import SOURCE_CHANGED, GpaError

#: Under a link, the prior variance of a level's effect, or of a line's for each unit of its scale.
PRIOR_VARIANCE = 1e2


@dataclass(frozen=True)
class FactorTerm(DesignTerm):
    #: The reference comes first.
    levels: tuple[str, ...]

    @property
    def basis(self) -> LocalBasis:
        return LocalBasis(np.arange(len(self.levels))[None], np.ones((1, 1)))

    def entries(self, rows: RowBatch) -> Entries:
        level = self.numbers(rows)
        return Entries(level, level, [])

    def numbers(self, rows: RowBatch) -> Places:
        numbers = rows[self.column]
        if numbers.dtype.kind != "u":  # a level that was not listed has no number
            raise GpaError(SOURCE_CHANGED)
        return numbers.astype(np.int32)

    def blocks(self) -> list[Block]:
        label, size = self.variable.label, len(self.levels)
        names = [f"{label}={level}" for level in self.levels]
        return [Block(label, size, np.eye(size)[1:], PRIOR_VARIANCE, groups=names)]
