"""Draws surfaces as heat maps over the first two covariates, with contours and the rows."""

import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpasql._core import units
from gpasql._core.arrays import Floats
from gpasql._core.curve import Bars, Curve, Dots
from gpasql._core.errors import GpaError, listing
from gpasql._core.variables import Variable
from gpasql._model.comparison import read
from gpasql._model.fitted import Fitted
from gpasql._model.plot import plot_axes
from gpasql._model.plot.plot_axes import PlotAxis
from gpasql._model.text import words

_MOST_MAPS = 6


def maps(
    figure: Figure, fitted: Fitted, scale: str, at: Mapping[str, Any], given: Axes | None
) -> None:
    x, groups = fitted.variables.x, plot_axes.largest(fitted, _MOST_MAPS)
    curves = [group.curves[0] for group in groups]
    held = _held(fitted, max(curves, key=lambda curve: curve.rows), at)
    slices = [_slice(curve, held) for curve in curves]
    known = np.concatenate([values[~np.isnan(values)] for values in slices])
    low, high = np.quantile(known, [0.005, 0.995]) if len(known) else (0, 1)
    colours: dict[str, Any] = {"vmin": low, "vmax": high}
    if fitted.comparison:
        colours = {"vmin": -max(-low, high), "vmax": max(-low, high), "cmap": "RdBu_r"}
    scales = [PlotAxis.of(x[axis], curves, axis, scale) for axis in (0, 1)]
    notes = ", ".join(
        f"{variable.label} = {words.place(place, curves[0].low[i], curves[0].high[i], variable)}"
        for i, (variable, place) in enumerate(zip(x[2:], held, strict=True), 2)
    )
    panels = plot_axes.panels(figure, len(groups), given)
    for axes, group, curve, values in zip(panels, groups, curves, slices, strict=True):
        along = [
            plot_axes.places(axis, covariate)
            for axis, covariate in zip(curve.axes()[:2], x, strict=False)
        ]
        mesh = axes.pcolormesh(*along, values.T, rasterized=True, **colours)
        if high - low > 1e-9 * abs(high) and not np.isnan(values).all():
            contours = MaxNLocator(7).tick_values(low, high)
            lines = axes.contour(*along, values.T, contours, colors="w", linewidths=0.7)
            axes.clabel(lines, fontsize=7)
        if len(curve.dots.x):
            *places, rows = curve.dots
            sizes = 1 + 9 * np.sqrt(rows / rows.max())
            dots = [plot_axes.places(*pair) for pair in zip(places, x, strict=False)]
            axes.scatter(dots[0], dots[1], sizes, color="k", alpha=0.3, linewidth=0)
        axes.set_title(": ".join(filter(None, [group.label, notes])), loc="left", fontsize=10)
        axes.set(xlabel=scales[0].name, ylabel=scales[1].name)
        for axis, covariate in enumerate(scales):
            covariate.apply(axes, 4 if groups[1:] else 6, upright=bool(axis))
    figure.colorbar(mesh, ax=panels, label=textwrap.fill(fitted.estimand, 50), extend="both")
    if given is None and len(curves[0].dots.x):
        figure.suptitle(
            f"{fitted.rows:,} rows; dots show where they lie", x=0.01, ha="left", fontsize=10
        )


def slice_of(fitted: Fitted, at: Mapping[str, Any]) -> Fitted:
    """A surface of two covariates as a curve along one, with the other held."""
    x = fitted.variables.x
    labels = [variable.label for variable in x]
    if len(at) != 1 or not set(at) <= set(labels):
        raise GpaError(
            f"at can hold only one of {listing(labels)}; got {listing(list(map(str, at)))}."
        )
    held = labels.index(next(iter(at)))
    along, place = 1 - held, units.places(list(at.values()), x[held])[0]
    low, high = min(c.low[held] for c in fitted.curves), max(c.high[held] for c in fitted.curves)
    if not low <= place <= high:
        ends = " to ".join(words.ends(low, high, x[held]))
        raise GpaError(f"The grid of {labels[held]} runs from {ends}. Hold it within that.")

    def sliced(curve: Curve) -> Curve:
        points = np.full((2, curve.shape[along]), place)
        points[along] = curve.axes()[along]
        return replace(
            curve,
            low=(curve.low[along],),
            high=(curve.high[along],),
            intervals=(curve.intervals[along],),
            bandwidth=(curve.bandwidth[along],),
            values={name: read(1, curve, name, points) for name in ("estimate", "se", "weight")},
            warps=curve.warps[along : along + 1],
            dots=Dots(),
            bars=Bars(),
        )

    y = Variable(
        f"{fitted.variables.response} at {labels[held]} = {words.place(place, low, high, x[held])}"
    )
    variables = replace(fitted.variables, x=(x[along],), y=y)
    return replace(fitted, variables=variables, curves=tuple(map(sliced, fitted.curves)))


def _held(fitted: Fitted, curve: Curve, at: Mapping[str, Any]) -> list[float]:
    """The places of the further covariates: as asked, or else where rows are densest."""
    further = fitted.variables.x[2:]
    if unknown := set(at) - {variable.label for variable in further}:
        names = listing([variable.label for variable in further])
        raise GpaError(f"at can hold only {names} fixed; got {listing(sorted(map(str, unknown)))}.")
    weight = curve.values["weight"].reshape(curve.shape).sum(axis=(0, 1))
    densest, held = np.unravel_index(np.argmax(weight), np.shape(weight)), []
    for variable, axis, index in zip(further, curve.axes()[2:], densest, strict=True):
        is_asked = variable.label in at
        place = units.places([at[variable.label]], variable)[0] if is_asked else axis[index]
        if not axis[0] <= place <= axis[-1]:
            ends = " to ".join(words.ends(axis[0], axis[-1], variable))
            raise GpaError(f"The grid of {variable.label} runs from {ends}. Hold it within that.")
        held.append(float(place))
    return held


def _slice(curve: Curve, held: list[float]) -> Floats:
    values = curve.values["estimate"].reshape(curve.shape)
    for axis, place in zip(curve.axes()[2:], held, strict=True):
        index = float(np.interp(place, axis, np.arange(len(axis))))
        below, share = values[:, :, int(index)], index % 1
        values = below + share * (values[:, :, int(index) + 1] - below) if share else below
        values = np.where(axis[0] <= place <= axis[-1], values, np.nan)
    return values
