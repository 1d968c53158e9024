"""What every kind of term gives the fit: its columns of the design matrix X, and their penalties.

A term cuts the rows into bins. Within a bin, each of its columns is a mix of 1 and a few values u:

    x[columns[c, bin]] = shares[0, c] + Σₚ shares[p, c] uₚ

So sums by bin of 1, u and their products are all that a fit needs. A row's entries are never
negative and add up to 1, so a column also stands for a group of rows, such as a level or those
beside a node.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpasql._core.arrays import Floats, Ints
from gpasql._core.variables import Variable

#: Some rows, by the names of their columns. A factor's column holds the numbers of its levels.
RowBatch = Mapping[str, NDArray[Any]]
Places = NDArray[np.int32]
#: The shares of two neighbouring nodes, in a row that lies u of the way from one to the other.
BETWEEN_NODES = np.array([[1.0, 0.0], [-1.0, 1.0]])


class Entries(NamedTuple):
    """A term's part of some rows."""

    #: Each row's bin, and its slot, which is one of a bin's equal parts. None if there is one bin.
    bin: Places | None
    slot: Places | None
    #: u.
    values: list[Floats]


class LocalBasis(NamedTuple):
    """How a term's columns follow from its entries, as in the equation above."""

    columns: Ints
    shares: Floats

    @property
    def bins(self) -> int:
        return int(self.columns.shape[1])

    @property
    def powers(self) -> int:
        """How many values a row has, with the 1."""
        return len(self.shares)

    def polynomials(self, coefficients: Floats) -> Floats:
        """By power and bin, what multiplies 1 and each u in X coefficients."""
        return self.shares @ coefficients[self.columns]


class BendPenalty(NamedTuple):
    """A penalty λ |bends θ|², whose λ the rows choose."""

    bends: Floats
    rank: int
    #: The λ that a search starts from, and the least that holds nodes with no rows in place, both
    #: for each unit of the rows' weight.
    start: float
    least: float
    #: The degrees of freedom that its bends are held to, or None if the rows choose them.
    held_to: float | None


@dataclass(frozen=True)
class Block:
    """Some columns that add up to 1 in the rows that they are for: a factor, or one curve.

    The intercept stands for their common height, so the first is held at 0 while they are fitted.
    """

    label: str
    size: int
    #: The shapes that cost nothing, apart from a constant. If the rows cannot tell the last few
    #: from other terms, the last few columns are held at 0.
    unpenalised: Floats
    #: Under a link, the prior variance of a column about the block's mean. It keeps η finite.
    prior_variance: float
    roughness: BendPenalty | None = None
    #: If its shapes only approximate a line in x, the line that it follows exactly.
    exact_line: Floats | None = None
    #: The factor's column and the level's number, if it is for only those rows.
    level: tuple[str, int] | None = None
    #: What each column stands for, if that is one level or one value.
    groups: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class DesignTerm(ABC):
    #: Its name in a `RowBatch`.
    column: str
    variable: Variable

    #: Residuals are summed in this many parts of each bin.
    slots_per_bin: ClassVar[int] = 1

    @property
    @abstractmethod
    def basis(self) -> LocalBasis: ...

    @abstractmethod
    def entries(self, rows: RowBatch) -> Entries: ...

    @abstractmethod
    def blocks(self) -> list[Block]:
        """Its columns, in order."""

    @property
    def size(self) -> int:
        return int(self.basis.columns.max()) + 1

    @property
    def slots(self) -> int:
        return self.basis.bins * self.slots_per_bin

    @property
    def has_levels(self) -> bool:
        """Whether each bin is a column of its own."""
        return self.basis.powers == 1
