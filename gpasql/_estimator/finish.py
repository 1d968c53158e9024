"""What a mean curve gets once it is fitted: a rate's standard error, and the means behind it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats
from gpasql._core.curve import VALUES, Curve, drawn
from gpasql._core.options import Options
from gpasql._estimator.bands import rate_error
from gpasql._moments.distribution import Distribution


def finished(
    curves: Sequence[Curve], bins: pl.DataFrame, centre: Floats, options: Options
) -> tuple[list[Curve], bool]:
    """The curves as a model keeps them, and whether y is a rate."""
    is_rate = not options.derivative and _is_binary(bins, centre)
    largest = drawn(curves)
    done = []
    for number, curve in enumerate(curves):
        values = {name: curve.values[name] for name in VALUES if name in curve.values}
        if is_rate:
            values["se"] = rate_error(values["estimate"], values["se"], curve.values["variance"])
            if options.selector == "auto":
                values["estimate"] = np.clip(values["estimate"], 0, 1)
        if number in largest and len(curve.low) == 1:
            curve = replace(curve, means=_means(curve, bins.filter(curve=number), centre[number]))
        done.append(replace(curve, values=values))
    return done, is_rate


def _is_binary(bins: pl.DataFrame, centre: Floats) -> bool:
    """Whether Σ w y (1 - y) is zero in every bin, but for rounding."""
    w, wy, wyy = (bins[name].to_numpy() for name in ("w", "wy", "wyy"))
    c = centre[bins["curve"].to_numpy()]
    with np.errstate(over="ignore", invalid="ignore"):
        terms = np.array([wy * (1 - 2 * c), -wyy, w * c * (1 - c)])
        return bool((np.abs(terms.sum(axis=0)) <= 1e-9 * np.abs(terms).sum(axis=0)).all())


def with_binned_quantiles(curve: Curve, rows: Distribution, tau: float) -> Curve:
    """A quantile's curve shows that quantile in place of each mean."""
    inside = np.flatnonzero(curve.part_of(rows.x) >= 0)
    if not len(inside):
        return curve
    rows = rows.take(inside)
    _, part = np.unique(curve.part_of(rows.x), return_inverse=True)
    n, nx = np.bincount(part, rows.rows), np.bincount(part, rows.rows * rows.x)
    return replace(
        curve, means=np.column_stack([nx / n, rows.in_blocks(part, np.array([tau]))[0], n])
    )


def _means(curve: Curve, bins: pl.DataFrame, centre: float) -> Floats:
    bins = bins.filter(curve.part_of(bins["x0"].to_numpy()) >= 0)
    x, n, w, wy = (bins[name].to_numpy() for name in ("x0", "n", "w", "wy"))
    _, part = np.unique(curve.part_of(x), return_inverse=True)
    n, w, wx, wy = (np.bincount(part, values) for values in (n, w, w * x, wy))
    return np.column_stack([wx / w, centre + wy / w, n])
