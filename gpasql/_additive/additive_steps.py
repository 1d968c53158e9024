"""The steps of an additive fit, in order."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._additive import (
    curve_check,
    effects,
    rare_events,
    scan_residuals,
    scan_sample,
    term_tests,
)
from gpasql._additive.additive_fit import AdditiveFit, Effect
from gpasql._additive.covariance import Covariance, needs_rounding, rounded
from gpasql._additive.curve_check import CurveCheck
from gpasql._additive.design import Sample
from gpasql._additive.deviance import explained
from gpasql._additive.identifiable import Separation, free_columns, separation
from gpasql._additive.layout_steps import Wishes, laid_out
from gpasql._additive.links import IDENTITY, Link
from gpasql._additive.newton import Newton, Solution
from gpasql._additive.terms import CurveTerm, DesignTerm, FactorTerm, LineTerm, term_columns
from gpasql._core import limits
from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError, NoUsableRowError, listing, warn
from gpasql._core.threads import one_blas_thread
from gpasql._core.variables import Variables
from gpasql._engine.rows import Rows
from gpasql._methods import advice
from gpasql._methods.clustered.cluster_steps import judge_counts
from gpasql._methods.controls.coefficient_errors import FEWEST
from gpasql._scan.survey import surveyed
from gpasql._smooth.lack_of_fit import Verdict

_ROWS_FOR_LEAST_VARIANCE = 256


@one_blas_thread()
def fit_additive(rows: Rows, link: Link, wishes: Wishes, outside: str) -> AdditiveFit:
    variables, exposure = rows.variables, rows.exposure
    _check_kinds(variables)
    _check_wishes(rows, wishes)
    rows = rows.without_zero(exposure) if exposure else rows

    # Learn the ranges and the levels, and lay out each term on a sample.
    ranged = ["y", *rows.numeric]
    extent = surveyed(rows, ranged)
    ends = dict(zip(ranged, np.column_stack([extent.least[0], extent.greatest[0]]), strict=True))
    _check_values(rows, extent.usable, ends, link)
    drawn = scan_sample.sample(rows, extent.usable, link)
    _advise_on_counts(rows, drawn, link)
    terms = laid_out(rows, wishes, extent.usable, ends, scan_sample.typical(drawn))

    # Fit, check each curve against the rows, and fit again while some need more intervals.
    stage = _refined(rows, link, terms, drawn)
    terms, sample, solution, checks, separated = stage
    _check_freedom(terms, solution)
    separated.warn()
    solution = effects.with_allowances(terms, solution, checks)
    if link is not IDENTITY:
        solution = rare_events.with_floors(terms, sample, solution)

    folds = clusters = 0
    if solution.last.folds and rows.variables.cluster:
        weight = solution.last.folds.weight
        folds, clusters = len(weight), round(weight.sum() ** 2 / (weight @ weight))
        judge_counts([(folds, clusters)], rows.variables.cluster.label)
    fitted = _effects(rows, stage._replace(solution=solution), clusters)
    if nested := sorted(repr(effect.variable.label) for effect in fitted if effect.redundant):
        warn(f"Some levels of {listing(nested)} follow from other factors, and have no estimate.")
    return AdditiveFit(
        replace(
            variables, x=(*variables.terms, *variables.linear), terms=(), linear=(), exposure=None
        ),
        fitted,
        solution.coefficients,
        _kept_covariance(solution.covariance, fitted, sample),
        link.name,
        variables.exposure,
        outside,
        rows=extent.usable,
        dropped=extent.dropped,
        partitions=rows.partitions,
        passes=solution.passes,
        dispersion=solution.dispersion,
        clusters=clusters,
        folds=folds,
        explained=explained(sample, link, solution.coefficients),
        notes=tuple(_notes(terms, checks, rows.is_clustered)),
    )


class _Stage(NamedTuple):
    """A fit at one resolution, with its curves centred."""

    terms: list[DesignTerm]
    sample: Sample
    solution: Solution
    checks: dict[int, CurveCheck]
    separation: Separation


def _refined(rows: Rows, link: Link, terms: list[DesignTerm], drawn: pl.DataFrame) -> _Stage:
    best = _one_stage(rows, link, terms, drawn)
    passes, settled, typical = best.solution.passes, set[int](), scan_sample.typical(drawn)
    while finer := curve_check.finer_curves(best.terms, best.checks, typical, settled):
        terms = [finer.get(number, term) for number, term in enumerate(best.terms)]
        tried = _one_stage(rows, link, terms, drawn)
        passes += tried.solution.passes
        # A trend that is fine enough to follow a season can no longer be told from it.
        if curve_check.confuses_curves(tried.checks, best.checks):
            settled |= set(finer)
        else:
            best = tried
    return best._replace(solution=best.solution._replace(passes=passes))


def _one_stage(rows: Rows, link: Link, terms: list[DesignTerm], drawn: pl.DataFrame) -> _Stage:
    """Fit the sample, correct that fit with sums over all rows, and check it against those."""
    sample = Sample.of(terms, scan_sample.topped_up(rows, terms, drawn), rows.exposure)
    scan = scan_residuals.ResidualScan(rows, terms, link, sample.misjudges_bins).scores
    newton = Newton(terms, sample, link, free_columns(terms, sample))
    solution = newton.solve(scan, rows.is_clustered)
    separated = separation(terms, sample, link, solution)
    solution = effects.centred(terms, sample, solution)
    checks = curve_check.checked(terms, sample, solution)
    if separated.is_widespread:  # no curve is steep enough, and that has its own warning
        checks = {number: check.waived() for number, check in checks.items()}
    return _Stage(terms, sample, solution, checks, separated)


def _kept_covariance(matrix: Floats, fitted: tuple[Effect, ...], sample: Sample) -> Covariance:
    columns = term_columns(fitted)
    curves = [each for each, effect in zip(columns, fitted, strict=True) if effect.curves]
    if needs_rounding(curves):
        some_rows = slice(None, None, math.ceil(len(sample.y) / _ROWS_FOR_LEAST_VARIANCE))
        matrix = rounded(matrix, curves, float(sample.design.variances(matrix, some_rows).min()))
    return Covariance.of(matrix, [slice(0, 1), *columns])


def _notes(terms: list[DesignTerm], checks: dict[int, CurveCheck], is_clustered: bool) -> list[str]:
    notes = []
    for number, check in checks.items():
        term = terms[number]
        assert isinstance(term, CurveTerm)
        if term.df and check.verdict.needs_refining:
            notes.append(f"The rows show more detail in {term.label} than df allows.")
        elif check.verdict is Verdict.MISSES:
            whose = f"The rows{term.label.removeprefix(term.variable.label)}"
            notes.append(advice.missed_detail(whose, term.variable, is_clustered))
            warn(notes[-1])
    scattered = [terms[n].variable for n, c in checks.items() if c.verdict is Verdict.SCATTERS]
    return [*notes, advice.scatter(*dict.fromkeys(scattered))] if scattered else notes


def _check_kinds(variables: Variables) -> None:
    curves = sum(not variable.is_factor for variable in variables.terms)
    limits.check(curves, limits.CURVES, "curves", "Leave some out, or move them to linear.")
    for variable in variables.linear:
        if variable.is_factor:
            raise GpaError(
                f"{variable.label!r} holds {variable.kind} values, and linear needs numbers. "
                "Move it to x."
            )
    exposure = variables.exposure
    if exposure and (exposure.is_factor or exposure.is_time):
        raise GpaError(
            f"{exposure.label!r} holds {exposure.kind} values, and exposure needs numbers. "
            "Convert it with an expression."
        )


def _check_wishes(rows: Rows, wishes: Wishes) -> None:
    for option, names in (("by", wishes.by), ("df", wishes.df)):
        for name in set(names) & set(rows.factors):
            raise GpaError(
                f"{option} names {rows.regressors[name].label!r}, which holds levels and has no "
                "curve. Name a number or a time."
            )


def _check_values(rows: Rows, usable: int, ends: dict[str, Floats], link: Link) -> None:
    variables, exposure = rows.variables, rows.exposure
    labels = {name: variable.label for name, variable in rows.regressors.items()}
    if not usable:
        needed = "a finite y and a value of every covariate"
        if variables.where:
            needed += " and to pass the filter"
        raise NoUsableRowError(f"The data has no usable row. A row needs {needed}.")
    if exposure and ends[exposure][0] < 0:
        raise GpaError(f"The exposure {labels[exposure]} is negative in some rows. Correct them.")
    low, high = ends["y"]
    if low < link.domain[0] or high > link.domain[1]:
        wanted = "from 0 to 1" if link.domain[1] == 1 else "that is never negative"
        raise GpaError(
            f"link={link.name!r} needs a y {wanted}, and {variables.response} runs from {low:g} to "
            f"{high:g}. Choose another link, or rescale y."
        )
    if low == high and low in link.domain:
        raise GpaError(f"{variables.response} is always {low:g}, so it has no finite {link.name}.")
    if max(abs(low), abs(high)) > 1e100:
        raise GpaError("The square of y overflows. Rescale it, or filter outliers.")
    for name in rows.numeric:
        if name != exposure and ends[name][0] == ends[name][1]:
            raise GpaError(f"The covariate {labels[name]!r} is constant. Leave it out.")


def _advise_on_counts(rows: Rows, drawn: pl.DataFrame, link: Link) -> None:
    variables, covariates = rows.variables, list(rows.regressors)
    if variables.weights and not rows.is_counted:
        are_whole = (drawn["w"] % 1 == 0).all() and (drawn["w"] > 1).any()
        # A table that was counted by x and y has each pair once, and most values of x again.
        is_tabulated = drawn.n_unique([*covariates, "y"]) == drawn.height
        has_few_values = (
            max(drawn.n_unique(covariates) * 1.5, drawn["y"].n_unique() * 4) <= drawn.height
        )
        if are_whole and is_tabulated and has_few_values:
            warn(
                f"The weights in {variables.weights.label} look like counts of rows. If they are, "
                "give them as counts: a weighted row is one observation, so this fit is too flat."
            )
    is_share = link.domain == (0, 1) and not drawn["y"].is_in([0.0, 1.0]).all()
    if is_share and rows.is_counted and not variables.sd:
        warn(
            f"With counts and no sd, every counted row has the very same {variables.response}. If "
            "that is a share of n trials, the bands are far too narrow: give "
            'sd=SQL("sqrt(y * (1 - y) * n / nullif(n - 1, 0))"), or a row for each outcome.'
        )


def _check_freedom(terms: list[DesignTerm], solution: Solution) -> None:
    for term, columns in zip(terms, term_columns(terms), strict=True):
        reached = solution.freedom[columns].sum()
        if isinstance(term, CurveTerm) and reached < term.df - 0.05:
            raise GpaError(
                f"df={term.df:g} is more than the rows allow {term.label}, which has too few "
                f"distinct values. Give at most {math.floor(reached + 0.05)}."
            )


def _effects(rows: Rows, stage: _Stage, clusters: int) -> tuple[Effect, ...]:
    """One for each variable. The curves of a factor's levels make one."""
    terms, sample, solution, checks, _ = stage
    every = term_columns(terms)
    # A level that few clusters hold leaves too few residuals to show its noise.
    is_thin = np.zeros(sample.design.size, dtype=np.bool_)
    if folds := solution.last.folds:
        is_thin = folds.seen < min(FEWEST, len(folds.weight))
    known = term_tests.Columns(sample.design.sums(sample.stands_for), is_thin)

    def effect_of(numbers: list[int]) -> Effect:
        term, columns = terms[numbers[0]], [every[k] for k in numbers]
        freedoms = tuple(float(solution.freedom[each].sum()) for each in columns)
        effect = Effect(
            term.variable,
            sum(freedoms),
            effects.spread([sample.design.terms[k] for k in numbers], sample, solution),
            test=term_tests.term_test(
                [(terms[k], every[k]) for k in numbers], solution, known, clusters
            ),
        )
        if isinstance(term, LineTerm):
            return replace(effect, line=(term.centre, term.scale), ends=term.ends)
        if isinstance(term, FactorTerm):
            thin = is_thin[columns[0]]
            return replace(
                effect,
                levels=tuple(term.levels),
                redundant=tuple(term.levels[1:].filter(~solution.free[columns[0]][1:])),
                thin=tuple(term.levels.filter(thin | thin[0])),
                declared=tuple(rows.binding.declared.get(term.column, ())),
            )
        curves = [effects.as_curve(terms, k, sample, solution, checks[k]) for k in numbers]
        if not term.within:
            return replace(effect, curves=tuple(curves))
        curves = effects.with_shared_errors(curves, columns, solution.covariance)
        by = list(rows.regressors).index(term.within.factor.column)
        return replace(effect, curves=tuple(curves), by=by, freedoms=freedoms)

    by_column = itertools.groupby(range(len(terms)), key=lambda number: terms[number].column)
    return tuple(effect_of(list(numbers)) for _, numbers in by_column)
