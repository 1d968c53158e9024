"""What a mean curve gets once it is fitted: a rate's standard error, and the means behind it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats
from gpasql._core.curve import MOST_DRAWN, Curve
from gpasql._core.options import Options
from gpasql._estimator.bands import rate_error

_KEPT = ("estimate", "se", "weight", "bandwidth")
_MEANS = 40


def finished(
    curves: Sequence[Curve], bins: pl.DataFrame, centre: Floats, options: Options
) -> tuple[list[Curve], bool]:
    """The curves as a model keeps them, and whether y is a rate."""
    is_rate = not options.derivative and _is_binary(bins, centre)
    drawn = set(np.argsort([-curve.rows for curve in curves], kind="stable")[:MOST_DRAWN].tolist())
    done = []
    for number, curve in enumerate(curves):
        values = {name: curve.values[name] for name in _KEPT if name in curve.values}
        if is_rate:
            values["se"] = rate_error(values["estimate"], values["se"], curve.values["variance"])
            if options.selector == "auto":
                values["estimate"] = np.clip(values["estimate"], 0, 1)
        if number in drawn and len(curve.low) == 1 and not options.derivative:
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


def _means(curve: Curve, bins: pl.DataFrame, centre: float) -> Floats:
    """x, y and the count of rows, in equal parts of the grid."""
    x, n, w, wy = (bins[name].to_numpy() for name in ("x0", "n", "w", "wy"))
    edges = curve.warp(0).spaced(curve.low[0], curve.high[0], _MEANS + 1)
    part = np.searchsorted(edges[1:-1], x) + _MEANS * ((x < edges[0]) | (x > edges[-1]))
    n, w, wx, wy = (
        np.bincount(part, values)[:_MEANS]
        for values in (n, w, w * np.clip(x, edges[0], edges[-1]), wy)
    )
    return np.column_stack([wx[n > 0] / w[n > 0], centre + wy[n > 0] / w[n > 0], n[n > 0]])
