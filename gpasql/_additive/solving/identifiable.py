"""Which of an additive model's columns the rows can tell apart.

Penalties hold a curve's bends, so only the unpenalised shapes can be confounded: the intercept,
each curve's straight line, the levels, and the linear terms. With those shapes as the rows of D,
they are found by Cholesky's factorisation of D H Dᵀ.
"""

from typing import NamedTuple

import numpy as np

from gpasql._additive.terms.design import Design, PlacedBlock
from gpasql._core.arrays import Bools, Floats
from gpasql._core.errors import GpaError, listing
from gpasql._smooth.linalg import dependent

# A shape follows from others if they leave under this share of its square. The second is for a line
# that a warped grid only approximates.
_LEAST_LEFT, _LEAST_LEFT_ON_WARP = 1e-9, 1e-4


class Aliased(NamedTuple):
    """A shape that follows from some others. Its column is held at 0."""

    placed: PlacedBlock
    column: int
    others: list[PlacedBlock]


class Identified(NamedTuple):
    #: The columns to fit: all but each block's first, and those that were held for another reason.
    free: Bools
    aliased: list[Aliased]
    #: How many unpenalised shapes there are, with the intercept.
    shapes: int


def identified(design: Design, information: Floats) -> Identified:
    free = np.ones(design.size, np.bool_)
    free[[placed.columns.start for placed in design.blocks]] = False
    aliased = _aliased(design, information, exact_lines=False)
    free[[each.column for each in aliased]] = False

    # A far sentinel is nearly all of a line in x, which then seems to follow from a flag for that
    # value. The curve can still be told from the flag, so nothing needs saying.
    def is_flag(placed: PlacedBlock) -> bool:
        own = information[placed.columns, placed.columns]
        return bool(own.trace() > (1 - _LEAST_LEFT) * own.sum())

    if any(each.placed.block.exact_line is not None for each in aliased):
        still = {each.column for each in _aliased(design, information, exact_lines=True)}
        aliased = [a for a in aliased if a.column in still or not all(map(is_flag, a.others))]
    shapes = 1 + sum(len(placed.block.unpenalised) for placed in design.blocks)
    return Identified(free, aliased, shapes)


def _aliased(design: Design, information: Floats, exact_lines: bool) -> list[Aliased]:
    def rank(placed: PlacedBlock) -> tuple[bool, bool]:
        """Factors come first, so that a number which they absorb is the one that is named."""
        return not design.terms[placed.term].has_levels, placed.block.exact_line is not None

    shapes, least, owners = [np.eye(1, design.size)[0]], [0.0], dict[int, tuple[PlacedBlock, int]]()
    for placed in sorted(design.blocks, key=rank):
        own, least_left = placed.block.unpenalised, _LEAST_LEFT
        if placed.block.exact_line is not None and exact_lines:
            own = placed.block.exact_line[None]
        elif placed.block.exact_line is not None:
            least_left = _LEAST_LEFT_ON_WARP
        for column, shape in enumerate(own, placed.columns.stop - len(own)):
            owners[len(shapes)] = placed, column
            shapes.append(np.zeros(design.size))
            shapes[-1][placed.columns] = shape
            least.append(least_left)
    matrix = np.array(shapes) @ information @ np.transpose(shapes)
    found = dependent(matrix, np.arange(len(shapes)), np.array(least))
    return [
        Aliased(*owners[shape], [owners[other][0] for other in others if other])
        for shape, others in found.items()
    ]


def refuse_mistakes(design: Design, found: Identified, rows: float) -> None:
    """A collinear number is a mistake to mend. Nested factors, or one thin level, are not."""
    for placed, _, others in found.aliased:
        term = design.terms[placed.term]
        # If the lines of all levels together follow from others, so does x itself.
        is_of_one_level = placed.block.level and all(other.term != placed.term for other in others)
        if not (term.has_levels or is_of_one_level):
            names = {
                repr(design.terms[o.term].variable.label) for o in others if o.term != placed.term
            }
            cause = f"is collinear with {listing(sorted(names))}" if names else "hardly varies"
            raise GpaError(f"The covariate {term.variable.label!r} {cause}. Leave it out.")
    if found.free.sum() > 1 and found.shapes >= round(rows):
        raise GpaError(f"{round(rows):,} rows are too few for so many terms. Leave some out.")
