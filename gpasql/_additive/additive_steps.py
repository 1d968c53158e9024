"""The steps of an additive fit, in order."""

from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._additive import effects, scan_residuals, scan_sample
from gpasql._additive.additive_fit import AdditiveFit, Effect
from gpasql._additive.design import Design, Sample
from gpasql._additive.identifiable import free_columns, warn_of_separation
from gpasql._additive.links import Link
from gpasql._additive.newton import Newton, Solution
from gpasql._additive.terms import CurveTerm, FactorTerm, LineTerm, Term, blocks
from gpasql._core import limits
from gpasql._core.arrays import Bools
from gpasql._core.curve import natural
from gpasql._core.errors import GpaError
from gpasql._core.threads import one_blas_thread
from gpasql._engine.rows import Rows
from gpasql._methods.clustered.cluster_steps import judge_counts
from gpasql._methods.controls.coefficient_errors import FEWEST
from gpasql._scan.factor_levels import listed_levels

# A curve has this many intervals for each fifth root of the rows, within these numbers. Many curves
# share a budget, since the covariance grows as the square of all their nodes.
_PER_ROOT, _FEWEST_INTERVALS, _MOST_INTERVALS, _SHARED_INTERVALS = 5, 32, 128, 800


@one_blas_thread()
def fit_additive(rows: Rows, count: int, lines: int, link: Link, outside: str) -> AdditiveFit:
    """The rows' controls are `count` curves and factors, some `lines`, and then any exposure."""
    _check_kinds(rows, count, lines)
    exposure = next(iter(rows.controls[count + lines :]), None)
    rows = rows.without_zero(exposure) if exposure else rows

    # Learn the ranges and the levels, and lay out each term on a sample.
    ranges = scan_sample.ranges(rows)
    _check_values(rows, ranges, link, exposure)
    drawn = scan_sample.sample(rows, ranges.usable)
    terms = _terms(rows, count, lines, ranges, drawn)
    sample = _sample(terms, scan_sample.topped_up(rows, terms, drawn), exposure)
    del drawn

    # Fit the sample, and correct that fit with sums over all rows.
    free = free_columns(terms, sample)
    scan = scan_residuals.Residuals(rows, terms, link, exposure).scores
    found = Newton(terms, sample, link, free).solve(scan, rows.is_clustered)
    warn_of_separation(terms, sample, link, found)
    found = effects.centred(terms, sample, found)
    found = effects.with_interpolation_error(terms, sample, found)

    folds = clusters = 0
    if found.last.folds and rows.variables.cluster:
        weight = found.last.folds.weight
        folds, clusters = len(weight), round(weight.sum() ** 2 / (weight @ weight))
        judge_counts([(folds, clusters)], rows.variables.cluster.label)
    usable, every = ranges.usable, rows.variables.controls
    return AdditiveFit(
        replace(rows.variables, x=every[: len(terms)], controls=()),
        tuple(_effect(terms, number, sample, found, free, usable) for number in range(len(terms))),
        found.coefficients,
        found.covariance,
        link.name,
        every[-1] if exposure else None,
        outside,
        rows=usable,
        dropped=ranges.dropped,
        partitions=rows.partitions,
        passes=found.passes,
        dispersion=found.dispersion,
        clusters=clusters,
        folds=folds,
    )


def _check_kinds(rows: Rows, count: int, lines: int) -> None:
    every = rows.variables.controls
    curves = sum(not variable.is_factor for variable in every[:count])
    limits.check(curves, limits.CURVES, "curves", "Leave some out, or move them to linear.")
    for place, variable in enumerate(every):
        is_exposure = place == count + lines
        if place >= count and (variable.is_factor or (is_exposure and variable.is_time)):
            role = "exposure" if is_exposure else "linear"
            raise GpaError(
                f"{variable.label!r} holds {variable.kind} values, and {role} needs numbers. "
                + ("Convert it with an expression." if is_exposure else "Move it to x.")
            )


def _check_values(rows: Rows, ranges: scan_sample.Ranges, link: Link, exposure: str | None) -> None:
    variables = rows.variables
    labels = dict(zip(rows.controls, (v.label for v in variables.controls), strict=True))
    if not ranges.usable:
        raise GpaError(
            "The data has no usable row. A row needs a finite y and a value of every covariate"
            + " and to pass the filter" * bool(variables.where)
            + "."
        )
    if exposure and ranges.ends[exposure][0] < 0:
        raise GpaError(f"The exposure {labels[exposure]} is negative in some rows. Correct them.")
    low, high = ranges.ends["y"]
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
        if name != exposure and ranges.ends[name][0] == ranges.ends[name][1]:
            raise GpaError(f"The covariate {labels[name]!r} is constant. Leave it out.")


def _terms(
    rows: Rows, count: int, lines: int, ranges: scan_sample.Ranges, drawn: pl.DataFrame
) -> list[Term]:
    remedy = "Merge rare levels, or leave the factor out."
    levels = {own.name: own for own in listed_levels(rows, limits.ADDITIVE_LEVELS, remedy)}
    shared = _SHARED_INTERVALS / max(count - len(levels), 1)
    wanted = min(_PER_ROOT * ranges.usable**0.2, _MOST_INTERVALS, shared)
    intervals, terms = int(max(wanted, _FEWEST_INTERVALS)), list[Term]()
    named = list(zip(rows.controls, rows.variables.controls, strict=True))
    for place, (name, variable) in enumerate(named[: count + lines]):
        if name in levels:
            if len(levels[name]) == 1:
                raise GpaError(f"The covariate {variable.label!r} is constant. Leave it out.")
            in_order = sorted(levels[name], key=lambda level: (natural(level), level))
            terms.append(FactorTerm(name, variable, pl.Series(in_order)))
            continue
        values, ends = (
            drawn[name].to_numpy(),
            ranges.ends[name],
        )
        if not 1e-100 < ends[1] / 2 - ends[0] / 2 < 1e100:
            raise GpaError(f"The range of {variable.label} is too small or too large. Rescale it.")
        if place < count:
            terms.append(
                CurveTerm.of(
                    name, variable, ends, values, intervals, int(2 * min(shared, _MOST_INTERVALS))
                )
            )
        else:
            scale = values.std() or np.ptp(ends)
            terms.append(LineTerm(name, variable, float(values.mean()), float(scale)))
    return terms


def _sample(terms: list[Term], drawn: pl.DataFrame, exposure: str | None) -> Sample:
    y, weight, stands_for, size = (
        drawn[name].to_numpy().copy() if name and name in drawn else np.ones(drawn.height)
        for name in ("y", "w", "stands_for", exposure)
    )
    return Sample(Design.of(terms, drawn), y, weight, stands_for, size)


def _effect(
    terms: list[Term], number: int, sample: Sample, found: Solution, free: Bools, rows: int
) -> Effect:
    term, block, entries = terms[number], blocks(terms)[number], sample.design.entries[number + 1]
    spread = effects.spread(entries, found.coefficients[block], sample)
    effect = Effect(term.variable, float(found.freedom[block].sum()), spread)
    if isinstance(term, CurveTerm):
        return replace(effect, curve=effects.as_curve(term, block, entries, sample, found, rows))
    if isinstance(term, LineTerm):
        return replace(effect, line=(term.centre, term.scale))
    # A level that few clusters hold leaves too few residuals to show its noise.
    is_thin = np.zeros(term.size, dtype=np.bool_)
    if folds := found.last.folds:
        is_thin = folds.seen[block] < min(FEWEST, len(folds.weight))
    return replace(
        effect,
        levels=tuple(term.levels),
        redundant=tuple(term.levels[1:].filter(~free[block][1:])),
        thin=tuple(term.levels.filter(is_thin | is_thin[0])),
    )
