"""The steps of an additive fit, in order."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpasql._additive import finer_grids, fit_notes
from gpasql._additive.effects import Findings
from gpasql._additive.inference import curve_check, deviance
from gpasql._additive.inference.coefficient_covariance import CentredFit, estimates_of
from gpasql._additive.inference.curve_check import CurveCheck
from gpasql._additive.inference.separation import Separation, separation, with_limits
from gpasql._additive.model.additive_fit import AdditiveFit, Effect, Explained
from gpasql._additive.model.covariance import Covariance, needs_rounding, rounded
from gpasql._additive.scans import checking_steps, scan_rows, scan_sample
from gpasql._additive.scans.layout_steps import Wishes, factor_terms, laid_out
from gpasql._additive.scans.scan_rows import Run, SummedRows
from gpasql._additive.scans.scan_sample import Sample
from gpasql._additive.solving import newton
from gpasql._additive.solving.newton import Iterate, Solution
from gpasql._additive.terms.design import Design, term_columns
from gpasql._additive.terms.factor_term import FactorTerm
from gpasql._additive.terms.links import IDENTITY, Link
from gpasql._core.errors import SOURCE_CHANGED, GpaError
from gpasql._core.threads import one_blas_thread
from gpasql._engine.rows import Rows
from gpasql._methods.clustered.cluster_steps import judge_counts
from gpasql._scan.survey import surveyed
from gpasql._smooth.lack_of_fit import Verdict

_ROWS_FOR_LEAST_VARIANCE = 256


@one_blas_thread()
def fit_additive(rows: Rows, link: Link, wishes: Wishes, outside: str) -> AdditiveFit:
    variables = rows.variables
    checking_steps.check_kinds(variables)
    checking_steps.check_wishes(rows, wishes)
    rows = rows.without_zero(rows.exposure) if rows.exposure else rows

    # Learn the ranges and the levels, and lay out each term on a sample.
    ranged = ["y", *rows.numeric]
    extent = surveyed(rows, ranged)
    ends = dict(zip(ranged, np.column_stack([extent.least[0], extent.greatest[0]]), strict=True))
    checking_steps.check_values(rows, extent.usable, ends, link)
    factors = factor_terms(rows, wishes)
    sample = scan_sample.sample(rows, factors, extent.usable)
    checking_steps.check_unchanged(sample.drawn, ends)
    checking_steps.advise_on_counts(rows, sample.drawn, link)
    design = laid_out(rows, wishes, factors, extent.usable, ends, sample.typical())

    # Fit, check each curve against the rows, and fit again while some need more intervals.
    stage = _refined(_Fitter(rows, link, sample, factors), design)
    solution = stage.solution
    if round(solution.sums.totals.rows) != extent.usable:
        raise GpaError(SOURCE_CHANGED)

    # Work out what is reported.
    folds = clusters = 0
    if solution.sums.folds and variables.cluster:
        weight = solution.sums.folds.weight
        folds, clusters = len(weight), round(weight.sum() ** 2 / (weight @ weight))
        judge_counts([(folds, clusters)], variables.cluster.label)
    estimates = curve_check.with_allowances(stage.estimates, stage.checks)
    estimates = with_limits(solution, estimates, stage.separation)
    findings = Findings(solution, estimates, stage.checks, clusters, rows.binding.declared)
    effects = tuple(map(findings.effect, range(len(design.terms))))
    fit_notes.check_degrees_of_freedom(findings)
    stage.separation.warn()
    terms, explained = (*variables.terms, *variables.linear), deviance.explained(solution)
    return AdditiveFit(
        replace(variables, x=terms, terms=(), linear=(), exposure=None),
        effects,
        findings.as_saved(estimates.coefficients),
        _kept_covariance(findings, effects, sample),
        link.name,
        variables.exposure,
        outside,
        rows=extent.usable,
        dropped=extent.dropped,
        partitions=rows.partitions,
        passes=solution.passes,
        dispersion=deviance.dispersion(solution),
        clusters=clusters,
        folds=folds,
        explained=None if explained is None else Explained(explained),
        notes=tuple(fit_notes.notes_and_warnings(findings, effects)),
    )


class _Stage(NamedTuple):
    """A fit at one resolution."""

    solution: Solution
    estimates: CentredFit
    checks: list[CurveCheck]
    separation: Separation


@dataclass(frozen=True)
class _Fitter:
    rows: Rows
    link: Link
    sample: Sample
    factors: list[FactorTerm]

    def first_guess(self, design: Design) -> Iterate:
        """The fit of the sample."""
        flat = Iterate.flat(design, float(self.link.apply(np.array(self._usual_mean))))
        if self.sample.mean() in self.link.domain:
            return flat
        on_sample = self._summed(scan_rows.in_memory(self.sample.drawn), design)
        guess = newton.first_guess(design, self.link, on_sample, flat, self.rows.is_clustered)
        if self.sample.is_whole:
            return guess
        if self.link is not IDENTITY:
            guess = newton.within_sample(design, guess, scan_rows.as_batch(self.sample.drawn))
        return guess.for_other_rows()

    def fit(self, design: Design, guess: Iterate) -> _Stage:
        """Solve on all rows, and check each curve against those."""
        if self.sample.is_whole:
            all_rows = self._summed(scan_rows.in_memory(self.sample.drawn), design)
        else:
            all_rows = self._summed(scan_rows.by_scanning(self.rows, self.factors), design)
        stage = _checked(newton.solve(design, self.link, all_rows, guess))

        # The check allows for the last step only roughly. After a long one, a failure is confirmed.
        solution = stage.solution
        if solution.has_moved and any(check.verdict is not Verdict.FITS for check in stage.checks):
            again = newton.solve(design, self.link, all_rows, solution.step.after)
            stage = _checked(again._replace(passes=solution.passes + again.passes))
        return stage

    @property
    def _usual_mean(self) -> float:
        """A sample may lack the rare events that the whole has."""
        mean = self.sample.mean()
        return abs(mean - 1 / self.sample.drawn.height) if mean in self.link.domain else mean

    def _summed(self, run: Run, design: Design) -> SummedRows:
        rows = self.rows
        return SummedRows(
            run, design, self.link, self._usual_mean, rows.is_weighted, rows.is_clustered
        )


def _checked(solution: Solution) -> _Stage:
    estimates, separated = estimates_of(solution), separation(solution)
    checks = curve_check.checked(solution, estimates)
    if separated.is_widespread:  # no curve is steep enough, and that has its own warning
        checks = [check.waived() for check in checks]
    return _Stage(solution, estimates, checks, separated)


def _refined(fitter: _Fitter, design: Design) -> _Stage:
    best = fitter.fit(design, fitter.first_guess(design))
    passes, settled = best.solution.passes, set[int]()
    while finer := finer_grids.finer_grids(design, best.checks, settled):
        guess = finer_grids.carried_over(best.solution, best.checks, finer)
        tried = fitter.fit(finer_grids.with_grids(design, best.checks, finer), guess)
        passes += tried.solution.passes
        # A trend that is fine enough to follow a season can no longer be told from it.
        if finer_grids.confuses_curves(tried.checks, best.checks):
            settled |= set(finer)
        else:
            best, design = tried, tried.solution.problem.design
    return best._replace(solution=best.solution._replace(passes=passes))


def _kept_covariance(findings: Findings, effects: tuple[Effect, ...], sample: Sample) -> Covariance:
    centred, columns = findings.estimates.covariance, term_columns(effects)
    matrix = findings.as_saved(findings.as_saved(centred).T)
    matrix = matrix / 2 + matrix.T / 2
    curves = [each for each, effect in zip(columns, effects, strict=True) if effect.curves]
    if needs_rounding(curves):
        some = sample.drawn[:: math.ceil(sample.drawn.height / _ROWS_FOR_LEAST_VARIANCE)]
        x = findings.solution.problem.design.dense(scan_rows.as_batch(some))
        matrix = rounded(matrix, curves, float(((x @ centred) * x).sum(axis=1).min()))
    return Covariance.of(matrix, [slice(0, 1), *columns])
