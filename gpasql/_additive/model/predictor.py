"""The one definition of an additive model's prediction, against the stencil's `Algebra`.

    μ = g⁻¹(xᵀ θ),    se = dμ/dη √(xᵀ V x)

x has a few entries that are not zero: two for each curve, and one for each other term.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add, and_
from typing import NamedTuple

import polars as pl

from gpasql._additive.model.covariance import Covariance
from gpasql._additive.terms.links import IDENTITY, LINKS
from gpasql._core.arrays import Floats
from gpasql._core.variables import Variable, Variables
from gpasql._predict import portable
from gpasql._predict.in_sql import SqlAlgebra, SqlTerm
from gpasql._predict.stencil import (
    Algebra,
    Interpolant,
    Paired,
    Stencil,
    Value,
    position_among,
    taken,
)


class Part(NamedTuple):
    """One term: a curve's grid, a factor's levels, or a line's centre and scale."""

    variable: Variable
    #: The number of its first coefficient.
    first: int
    shape: Interpolant | pl.Series | tuple[float, float]


@dataclass(frozen=True)
class Additive:
    """Predicts "estimate" or "se", on y's scale or, with the identity as `link`, on η's."""

    parts: Sequence[Part]
    coefficients: Floats
    covariance: Covariance
    #: Its name, so that Spark can pickle the predictor.
    link: str
    column: str
    outside: str
    line = None

    @property
    def variables(self) -> Variables:
        """Factors are looked up as groups are."""
        every = [part.variable for part in self.parts]
        numbers = tuple(variable for variable in every if not variable.is_factor)
        return Variables(numbers, by=tuple(variable for variable in every if variable.is_factor))

    @property
    def arguments(self) -> list[int]:
        order = [*self.variables.x, *self.variables.by]
        return [order.index(part.variable) for part in self.parts]

    def evaluate(self, ops: Algebra, x: Sequence[Value], groups: Sequence[Value]) -> Value:
        link, given = LINKS[self.link], [*x, *groups]
        levels = dict(zip(self.variables.by, groups, strict=True))
        by_term, known = list[Stencil](), []
        for part, argument in zip(self.parts, self.arguments, strict=True):
            entries, is_known = self._entries(ops, part, given[argument], levels)
            by_term.append(entries)
            known.append(is_known)
        stencil = [entry for entries in by_term for entry in entries]
        terms = (weight * taken(ops, "coefficient", self.coefficients, k) for k, weight in stencil)
        eta = reduce(add, terms) + float(self.coefficients[0])
        result = mean = link.mean(ops, eta)
        if self.column == "se":
            result = self._se(ops, by_term)
            if link is not IDENTITY:
                result = result * link.slope(ops.name("mean", mean))
        if self.outside == "zero":
            return ops.otherwise(result, ops.when(reduce(and_, known), 0.0))
        return ops.required(result, reduce(and_, known)) if self.outside == "error" else result

    def portable(self) -> str:
        """The estimate in SQL that any database runs."""
        terms, known = [portable.number(self.coefficients[0])], []
        for variable, first, shape in self.parts:
            if isinstance(shape, pl.Series):
                effects = list(map(portable.number, self.coefficients[first : first + len(shape)]))
                terms.append(portable.by_key([variable], [shape], effects))
                known.append(f"{terms[-1]} IS NOT NULL")
                continue
            known.append(portable.is_finite(variable))
            if isinstance(shape, Interpolant):
                terms.append(portable.curves(shape, with_masses=False))
            else:
                centre, scale = (value / portable.unit_of(variable) for value in shape)
                line = portable.less(portable.column(variable), centre)
                slope = portable.number(self.coefficients[first] / scale)
                terms.append(f"CASE WHEN {known[-1]} THEN {line} * {slope} END")
        mean = LINKS[self.link].inverse(
            SqlAlgebra(), SqlTerm(portable.bracketed("\n+ ".join(terms)))
        )
        if self.outside == "zero":
            return f"coalesce({mean}, CASE WHEN {' AND '.join(known)} THEN 0e0 END)"
        return portable.bracketed(str(mean))

    def _entries(
        self, ops: Algebra, part: Part, value: Value, levels: Mapping[Variable, Value]
    ) -> tuple[Stencil, Value]:
        """A term's columns and values in x, and whether the model knows its argument."""
        if isinstance(part.shape, pl.Series):
            level = ops.name("level", position_among(ops, value, part.shape, part.variable))
            one = ops.name("is_level", ops.when(level >= 0, 1.0))
            return [(level + part.first, one)], level >= 0
        if isinstance(part.shape, Interpolant):
            grid = part.shape
            curve = grid.chosen(ops, [levels[factor] for factor in grid.variables.by])
            (t,), _ = grid.located(ops, [value], curve)
            node, u = ops.floor(t) + part.first, ops.fraction(t)
            if grid.keys:
                node = node + grid.start(ops, curve)
            if grid.goes_on:  # the line through the two nodes at an end
                below, above = grid.beyond(ops, value, curve)
                u = u + above - below
            node, u = ops.name("node", node), ops.name("u", u)
            return [(node, 1.0 - u), (node + 1, u)], ops.is_finite(value)
        centre, scale = part.shape
        standard = ops.when(ops.is_finite(value), (value - centre) * (1 / scale))
        return [(part.first, ops.name("line", standard))], ops.is_finite(value)

    def _se(self, ops: Algebra, by_term: list[Stencil]) -> Value:
        """Each pair of entries counts twice, so only one triangle of V is read."""
        covariance = self.covariance.values
        at = partial(taken, ops, "covariance", covariance)

        # The intercept pairs with every entry, as do those of the earlier terms.
        paired, within_terms = [Paired(0, 1.0, 0, 0)], []
        for part, entries in zip(self.parts, by_term, strict=True):
            length, first_record = part.first + 2, int(self.covariance.starts[part.first])
            records = [j * length + (first_record - part.first * length) for j, _ in entries]
            earlier = len(paired)
            for record, (j, weight) in zip(records, entries, strict=True):
                paired.append(Paired(j, weight, earlier, record))
                within_terms.append(weight * weight * at(record + part.first))
            if len(entries) == 2:  # a curve's two nodes
                (_, left), (_, right) = entries
                within_terms.append(left * right * at(records[0] + (part.first + 1)) * 2.0)
        between_terms = ops.over_pairs("covariance", covariance, paired) * 2.0
        return ops.sqrt(abs(reduce(add, within_terms) + between_terms + float(covariance[0])))
