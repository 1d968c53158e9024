"""`controls=`: estimates their effects, and takes them out of y before the curve is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Coefficient, Keys, group_labels, natural
from gpasql._core.errors import GpaError, listing, warn
from gpasql._core.options import Options, Round
from gpasql._core.progress import counted
from gpasql._engine.rows import Rows
from gpasql._methods.controls.coefficient_errors import (
    Errors,
    clustered_errors,
    robust_errors,
    with_coefficients_error,
)
from gpasql._methods.controls.common_means import overall_means
from gpasql._methods.controls.on_x import NarrowLine, Noise
from gpasql._methods.controls.robinson import Robinson, robinson
from gpasql._methods.controls.scan_products import Controls, FitByBin
from gpasql._methods.controls.steep_curve import corrected, steep_slopes
from gpasql._smooth.draft import Draft
from gpasql._sums.extent import Extent

_MOST_NAMED = 5


@dataclass(frozen=True)
class Adjustment:
    """The rows net of the controls, and by group what its curve is to be given."""

    rows: Rows
    extent: Extent
    #: By column: its control, its term, and the level alone, if it is one.
    controls: list[str]
    terms: list[str]
    levels: list[str]
    fits: list[Robinson]
    errors: list[Errors]
    #: By group and column: the values at which its curve is shown, and the overall means.
    shown: Floats
    overall: Floats

    def applied(self, drafts: Sequence[Draft], keys: Keys, derivative: int) -> list[Draft]:
        done, absorbed = [], set[str]()
        for draft, number in zip(drafts, self._numbers(keys), strict=True):
            fit, errors = self.fits[number], self.errors[number]
            at = self.shown[number], self.overall[number]
            draft = with_coefficients_error(draft, fit, errors.covariance, derivative, *at)
            first = np.flatnonzero((fit.factor >= 0) & (fit.means > 0) & ~fit.wanted)
            curve = replace(
                draft.curve,
                coefficients=self._coefficients(fit, errors.se),
                references=tuple(self.terms[j] for j in first),
            )
            done.append(replace(draft, curve=curve))
            if fit.misses_detail or curve.keeps_values:
                absorbed |= {self.controls[j] for j in fit.bound_to_x}
        if absorbed:
            x, names = self.rows.variables.x[0].label, listing(sorted(map(repr, absorbed)))
            warn(
                f"The values of {x} all but absorb {names}: rows with "
                f"the same {x} seldom differ in it. So its effect and the curve's detail are "
                f"confused. Leave it out, or round {x} so that more rows share a value."
            )
        return done

    def _numbers(self, keys: Keys) -> list[int]:
        """Bounds may have left some groups without a curve."""
        if not keys:
            return [0]
        known = {key: number for number, key in enumerate(_as_text(self.extent.keys))}
        return [known[key] for key in _as_text(keys)]

    def _coefficients(self, fit: Robinson, se: Floats) -> tuple[Coefficient, ...]:
        effects = np.where(fit.estimated, fit.effects, np.nan)
        listed = np.flatnonzero(fit.wanted).tolist()
        listed.sort(key=lambda j: (fit.factor[j], natural(self.levels[j])))
        return tuple((self.terms[j], _known(effects[j]), _known(se[j])) for j in listed)


def partial_out(rows: Rows, options: Options) -> Adjustment:
    controls, factor, fits = _on_fine_enough_bins(rows, options)
    extent = controls.extent
    labels = {name: variable.label for name, variable in rows.regressors.items()}
    terms = ["", *(labels[name] for name in rows.numeric)]
    terms += [f"{labels[levels.name]}={level}" for levels in controls.levels for level in levels]
    factors = [labels[levels.name] for levels in controls.levels]
    names = [term if k < 0 else factors[k] for term, k in zip(terms, factor, strict=True)]
    _name_faults(fits, terms, factors, rows.variables.x[0].label, extent.keys)

    # A steep curve rises within each bin. That must pass neither for noise nor for an effect.
    slopes = [steep_slopes(fit) for fit in fits]
    if any(map(np.any, slopes)):
        summed = controls.residual_products(_by_bin(fits, slopes), power=1)
        fits = [corrected(*pair) for pair in zip(fits, summed, strict=True)]
    by_bin = _by_bin(fits, slopes)
    effects = by_bin.effects
    if rows.is_clustered:
        scores = controls.scores(by_bin)
        errors = [
            clustered_errors(fit, *of_group) for fit, of_group in zip(fits, scores, strict=True)
        ]
    else:
        squared = controls.residual_products(by_bin, power=2)
        errors = [robust_errors(*pair) for pair in zip(fits, squared, strict=True)]
    overall = overall_means(fits)
    shown = overall if options.controls_at == "overall" else np.array([fit.means for fit in fits])
    if np.isnan(shown).any():
        group, column = np.argwhere(np.isnan(shown))[0]
        cause = "has no level that they all share"
        if column in fits[group].collinear:
            cause = f"is constant in {group_labels(extent.keys)[group]!r}"
        raise GpaError(
            f"The groups cannot be held at common values: {names[column]!r} {cause}. "
            "Leave out that control, or some groups."
        )
    adjusted = controls.adjusted(effects, (shown * effects).sum(axis=1))
    levels = [""] * (1 + len(rows.numeric)) + [
        level for names in controls.levels for level in names
    ]
    return Adjustment(adjusted, extent, names, terms, levels, fits, errors, shown, overall)


def _by_bin(fits: list[Robinson], slopes: list[Floats]) -> FitByBin:
    curves = np.concatenate([fit.curve for fit in fits])
    return FitByBin(np.array([fit.effects for fit in fits]), curves, np.concatenate(slopes))


def _on_fine_enough_bins(rows: Rows, options: Options) -> tuple[Controls, Ints, list[Robinson]]:
    """Also gives each column's fixed effect, or -1 for y and the numeric controls."""
    for fineness in (Round.USUAL, Round.FINE, Round.FINEST):
        controls = Controls(rows, replace(options, round=fineness))
        sizes = [1 + len(rows.numeric), *map(len, controls.levels)]
        factor = np.repeat(np.arange(len(sizes)) - 1, sizes)
        bins, count = controls.bins, len(controls.extent.rows)
        noises = (
            Noise(np.maximum(uneven, by_bin), rows.is_clustered, count)
            for uneven, by_bin in zip(controls.unevenness, controls.weight_by_bin, strict=True)
        )
        lines = NarrowLine.by_curve(bins, controls.unevenness)
        groups = zip(bins.by_curve(), controls.products(), lines, noises, strict=True)
        fits = [
            robinson(its_bins, products, factor, options, line, noise)
            for its_bins, products, line, noise in counted("Fitting controls", groups, count)
        ]
        if not any(fit.needs_finer_bins for fit in fits):
            break
    return controls, factor, fits


def _as_text(keys: Keys) -> list[tuple[str, ...]]:
    return list(zip(*(column.cast(pl.String) for column in keys), strict=True))


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _name_faults(
    fits: list[Robinson], terms: list[str], factors: list[str], x: str, keys: Keys
) -> None:
    """A collinear number is a mistake to mend. Nested fixed effects, or one odd group, are not."""
    faults = []
    for fit, group in zip(fits, group_labels(keys) or [""], strict=True):
        place = f" in group {group!r}" if keys else ""
        if fit.absorbs_x:
            raise GpaError(
                f"The fixed effects absorb {x}{place}: it follows from "
                f"{listing(list(map(repr, factors)))}, so no curve is left to fit. Leave one out."
            )
        for column, others in fit.collinear.items():
            absorbing = sorted({factors[k] for k in fit.factor[others] if k >= 0})
            is_number = fit.factor[column] < 0
            if is_number and absorbing:
                cause = f"is absorbed by the fixed effects of {listing(list(map(repr, absorbing)))}"
            elif others:
                cause = "is collinear with " + listing([repr(terms[j]) for j in others], 4)
            else:
                cause = "is constant, or collinear with the curve in x"
            faults.append(f"{terms[column]!r} {cause}{place}")
            if is_number and not (absorbing or keys):
                raise GpaError(f"The control {faults[-1]}. Leave it out.")
    if faults:
        more = f"; and {len(faults) - _MOST_NAMED:,} more" if faults[_MOST_NAMED:] else ""
        warn(f"Some controls have no estimate: {'; '.join(faults[:_MOST_NAMED])}{more}.")
