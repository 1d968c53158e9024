"""`controls=`: estimates their effects, and takes them out of y before the curve is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve, Keys, group_labels
from gpasql._core.errors import GpaError, listing, warn
from gpasql._core.options import Options
from gpasql._estimator.robinson import (
    Robinson,
    clustered_covariance,
    covariance,
    curve_variance,
    robinson,
)
from gpasql._moments.lattice import Extent
from gpasql._passes.controls import Controls
from gpasql._scan.rows import Rows


@dataclass(frozen=True)
class Adjustment:
    """The rows net of the controls, and by group what its curve is to be given."""

    rows: Rows
    extent: Extent
    #: Terms with their estimates and standard errors; bins' places and the variance that β adds.
    coefficients: list[tuple[tuple[str, float | None, float | None], ...]]
    variances: list[tuple[Floats, Floats]]

    def applied(self, curves: Sequence[Curve], keys: Keys) -> list[Curve]:
        numbers = [0]
        if keys:  # bounds may have left some groups without a curve
            known = {
                key: number
                for number, key in enumerate(
                    zip(*(k.cast(pl.String) for k in self.extent.keys), strict=True)
                )
            }
            numbers = [known[key] for key in zip(*(k.cast(pl.String) for k in keys), strict=True)]
        done = []
        for curve, number in zip(curves, numbers, strict=True):
            se = np.sqrt(
                curve.values["se"] ** 2 + np.interp(curve.axes()[0], *self.variances[number])
            )
            done.append(
                replace(
                    curve, values=curve.values | {"se": se}, coefficients=self.coefficients[number]
                )
            )
        return done


def partial_out(rows: Rows, options: Options) -> Adjustment:
    controls = Controls(rows, options)
    extent, bins = controls.binned.extent, controls.binned.table.partition_by("curve")
    labels = dict(
        zip(rows.controls, (variable.label for variable in rows.variables.controls), strict=True)
    )
    owners = ["y", *rows.numeric, *(levels.name for levels in controls.levels for _ in levels)]
    terms = ["", *(labels[name] for name in rows.numeric)]
    terms += [f"{labels[levels.name]}={level}" for levels in controls.levels for level in levels]

    fits, listed = [], []
    for own, products in zip(bins, controls.products(), strict=True):
        wanted = (np.diag(products.cross) > 0) | np.isin(owners, rows.numeric)
        for name in ("y", *rows.factors):  # each fixed effect is measured from its first level
            wanted[np.flatnonzero((np.array(owners) == name) & (wanted | (name == "y")))[0]] = False
        fits.append(robinson(own, products, wanted, options))
        listed.append(np.flatnonzero(wanted))
    _name_collinear(fits, terms, len(rows.numeric), extent.keys)

    effects, curves = np.array([fit.effects for fit in fits]), [fit.curve for fit in fits]
    if rows.variables.cluster:
        scores = controls.scores(curves, effects)
        variances = [
            clustered_covariance(fit, *own, n)
            for fit, own, n in zip(fits, scores, extent.rows, strict=True)
        ]
    else:
        squared = controls.products(curves, effects)
        variances = [covariance(*each) for each in zip(fits, squared, extent.rows, strict=True)]
    coefficients = []
    for fit, variance, columns in zip(fits, variances, listed, strict=True):
        table = np.full((len(terms), 2), np.nan)
        table[fit.estimated] = np.transpose(
            [fit.effects[fit.estimated], np.sqrt(np.abs(np.diag(variance)))]
        )
        coefficients.append(
            tuple((terms[j], _known(table[j, 0]), _known(table[j, 1])) for j in columns)
        )
    added = [
        (own["x0"].to_numpy(), curve_variance(fit, variance))
        for own, fit, variance in zip(bins, fits, variances, strict=True)
    ]
    at_means = np.array([fit.means @ fit.effects for fit in fits])
    return Adjustment(controls.adjusted(effects, at_means), extent, coefficients, added)


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _name_collinear(fits: list[Robinson], terms: list[str], numeric: int, keys: Keys) -> None:
    """A numeric control is a mistake to mend. Nested fixed effects, or one odd group, are not."""
    faults = []
    for fit, group in zip(fits, group_labels(keys) or [""], strict=True):
        for column, others in fit.collinear.items():
            cause = "is collinear with " + listing([repr(terms[j]) for j in others], 4)
            cause = cause if others else "is constant, or collinear with the curve in x"
            faults.append(f"{terms[column]!r} {cause}" + (f" in group {group!r}" if keys else ""))
            if column <= numeric and not keys:
                raise GpaError(f"The control {faults[-1]}. Leave it out.")
    if faults:
        more = f"; and {len(faults) - 5:,} more" if faults[5:] else ""
        warn(f"Some controls have no estimate: {'; '.join(faults[:5])}{more}.")
