"""From an additive model's estimates to the terms that it saves and shows.

A saved factor is measured from its reference, a line has one slope, and a cycle repeats its first
node. A term *matters* by its standard deviation over the rows, on the link's scale.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpasql._additive.curve_records import as_curve, with_shared_errors
from gpasql._additive.inference.coefficient_covariance import CentredFit
from gpasql._additive.inference.curve_check import CurveCheck
from gpasql._additive.inference.term_tests import term_test
from gpasql._additive.model.additive_fit import Effect
from gpasql._additive.solving.newton import Solution
from gpasql._additive.terms.curve_term import CurveTerm
from gpasql._additive.terms.design import term_columns
from gpasql._additive.terms.factor_term import FactorTerm
from gpasql._additive.terms.line_term import LineTerm
from gpasql._core.arrays import Bools, Floats
from gpasql._core.lazy import lazy
from gpasql._smooth.sandwich import has_few_clusters


@dataclass(frozen=True)
class Findings:
    solution: Solution
    estimates: CentredFit
    checks: list[CurveCheck]
    #: The effective number of clusters, or 0.
    clusters: int
    #: By column of the source, the order in which it declares its levels.
    declared: Mapping[str, Sequence[str]]

    @lazy
    def is_thin(self) -> Bools:
        """By column, whether it is a level that too few clusters hold."""
        design, folds = self.solution.problem.design, self.solution.sums.folds
        is_thin = np.zeros(design.size, np.bool_)
        for term, columns in zip(design.terms, design.columns, strict=True):
            if folds and term.has_levels:
                is_thin[columns] = has_few_clusters(folds.seen[columns], len(folds.weight))
        return is_thin

    def effect(self, number: int) -> Effect:
        design, sums = self.solution.problem.design, self.solution.sums
        term, columns = design.terms[number], design.columns[number]
        effect = Effect(
            term.variable,
            float(self.estimates.edf[columns].sum()),
            self._spread(number, self.estimates.coefficients[columns]),
            test=term_test(number, self.solution, self.estimates, self.is_thin, self.clusters),
        )
        if isinstance(term, LineTerm):
            centre = term.low + (term.high - term.low) * sums.weight[columns][1] / sums.weight[0]
            scale = (term.high - term.low) * self._line_scale(number)
            return replace(effect, line=(float(centre), scale), ends=(term.low, term.high))
        if isinstance(term, FactorTerm):
            levels, thin = np.array(term.levels, object), self.is_thin[columns]
            return replace(
                effect,
                levels=term.levels,
                redundant=tuple(levels[1:][~self.solution.problem.free[columns][1:]]),
                thin=tuple(levels[thin | thin[0]]),
                declared=tuple(self.declared.get(term.column, ())),
            )
        assert isinstance(term, CurveTerm)
        checks = [check for check in self.checks if check.placed.term == number]
        curves = [as_curve(check, self.estimates) for check in checks]
        if not term.factor:
            return replace(effect, curves=tuple(curves))
        return replace(
            effect,
            curves=tuple(with_shared_errors(curves, checks, self.estimates.covariance)),
            by=[other.column for other in design.terms].index(term.factor.column),
            freedoms=tuple(float(self.estimates.edf[c.placed.columns].sum()) for c in checks),
        )

    def as_saved(self, by_column: Floats) -> Floats:
        """From the centred columns to those of the saved terms, along the first axis."""
        design, intercept, parts = self.solution.problem.design, by_column[:1], []
        for number, (term, columns) in enumerate(zip(design.terms, design.columns, strict=True)):
            own = by_column[columns]
            if isinstance(term, LineTerm):
                parts.append((own[1:] - own[:1]) * self._line_scale(number))
            elif isinstance(term, CurveTerm):
                each = zip(term.grids, term_columns(term.grids, 0), strict=True)
                parts += [grid.at_nodes(own[of_grid]) for grid, of_grid in each]
            else:
                intercept = intercept + own[:1]
                parts.append(own - own[:1])
        return np.concatenate([intercept, *parts])

    def _line_scale(self, number: int) -> float:
        """Its variable's standard deviation, as a share of the range."""
        return self._spread(number, np.array([0.0, 1.0])) or 1.0

    def _spread(self, number: int, coefficients: Floats) -> float:
        products = self.solution.sums.terms[number].products
        deviations = coefficients - products.sum(axis=0) @ coefficients / products.sum()
        return float(np.sqrt(abs(deviations @ products @ deviations) / products.sum()))
