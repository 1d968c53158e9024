"""Figures of a fit, drawn with matplotlib."""

import sys
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpasql._core.arrays import Floats
from gpasql._core.curve import MOST_DRAWN, Curve, drawn, group_labels
from gpasql._core.errors import GpaError, warn
from gpasql._core.storage import PathLike, replacing
from gpasql._core.units import DURATIONS, per
from gpasql._core.variables import Variable
from gpasql._core.warp import Warp
from gpasql._results import words
from gpasql._results.fitted import Fitted

_TITLE_WIDTH = 85
_MOST_MAPS = 6
_DASHES = ("-", "--", ":", "-.")
# An axis is warped if its steps would differ by more than this factor.
_SKEWED = 20
_Group = tuple[str, Curve]


def draw(fitted: Fitted, kind: str, path: PathLike | None, simultaneous: bool) -> Figure:
    if kind not in ("curve", "cv"):
        raise GpaError(f"There is no plot of kind {kind!r}. Choose 'curve' or 'cv'.")
    if kind == "cv" and not len(fitted.curves[0].scores):
        raise GpaError(
            "No one bandwidth was chosen, so there is no CV curve. Fit with bandwidth='cv'."
        )
    # Column names and group values are text, even if they hold dollar signs.
    with matplotlib.rc_context({"text.parse_math": False, "date.converter": "concise"}):
        # pyplot keeps a figure until it is closed, so use it only where it may show one.
        pyplot = None if path else sys.modules.get("matplotlib.pyplot")
        figure: Figure = (pyplot.figure if pyplot else Figure)(
            figsize=(8, 4.8), layout="constrained"
        )
        if kind == "cv":
            _scores(figure, fitted)
        elif len(fitted.variables.x) == 1 or simultaneous:
            _curves(figure, fitted, simultaneous)
        else:
            _maps(figure, fitted)
        if path is not None:
            _save(figure, path)
    return figure


def _save(figure: Figure, path: PathLike) -> None:
    form = PurePath(path).suffix[1:].lower()
    if form not in figure.canvas.get_supported_filetypes():
        raise GpaError(f"Cannot tell an image format from {path}. End it in .png, .svg or .pdf.")
    with replacing(path) as draft:
        figure.savefig(draft, format=form, dpi=120)


def _largest(fitted: Fitted, most: int) -> list[_Group]:
    groups = list(zip(group_labels(fitted.keys) or [""], fitted.curves, strict=True))
    if len(groups) > most:
        warn(f"The plot shows the {most} largest of {len(groups):,} groups.")
    return [groups[number] for number in drawn(fitted.curves, most)]


def _places(values: Floats, variable: Variable) -> Any:
    return values.round().astype("datetime64[us]") if variable.is_date else values


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def _legend(axes: Axes, fitted: Fitted, groups: list[_Group], lines: list[Any]) -> None:
    if fitted.keys:
        title = "/".join(variable.label for variable in fitted.variables.by)
        axes.legend(lines, [label for label, _ in groups], title=title, frameon=False)


def _curves(figure: Figure, fitted: Fitted, simultaneous: bool) -> None:
    x, fan = fitted.variables.x[0], len(fitted.quantiles) if fitted.is_fan else 1
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(5, 1))
    groups, lines = _largest(fitted, max(1, MOST_DRAWN // fan) * fan), []
    shown = replace(fitted, curves=tuple(curve for _, curve in groups))
    warp = _warp(shown.curves) if not x.is_time else Warp()
    previous = None
    for i, (curve, critical) in enumerate(
        zip(shown.curves, shown.critical_values(0.95, simultaneous), strict=True)
    ):
        places, values = curve.axes()[0], curve.values
        at, estimate = _places(places, x), values["estimate"]
        style: dict[str, Any] = {"color": f"C{i // fan}"}
        dashes = _DASHES[i % fan % len(_DASHES)]
        lines += top.plot(at, estimate, linewidth=1.5, linestyle=dashes, **style)
        style["linewidth"] = 0
        top.fill_between(at, *fitted.band(estimate, values["se"], critical), alpha=0.2, **style)
        if i % fan:
            top.fill_between(at, previous, estimate, alpha=0.08, **style)
        elif fitted.selector == "auto":  # its windows are too wide to show where rows lie
            edges = curve.parts()
            rows = np.bincount(
                curve.part_of(np.clip(curve.means[:, 0], edges[0], edges[-1])),
                curve.means[:, 2],
                len(edges) - 1,
            )
            density = np.append(rows / np.diff(warp(edges)), 0)
            bottom.fill_between(_places(edges, x), density, step="post", alpha=0.4, **style)
        else:
            density = np.maximum(values["weight"], 0) / curve.bandwidths()
            bottom.fill_between(at, density, alpha=0.4, **style)
        previous = estimate
        if len(curve.means) and not fitted.derivative:
            place, mean, rows = curve.means.T
            top.scatter(
                _places(place, x), mean, 4 + 24 * np.sqrt(rows / rows.max()), alpha=0.55, **style
            )
        if len(curve.levels):
            place, level, se, _ = curve.levels.T
            reach = np.abs(np.array(fitted.band(level, se, critical)) - level)
            top.errorbar(_places(place, x), level, reach, fmt="D", ms=5, color=style["color"])
    _fit_view(top, list(shown.curves), not fitted.derivative)
    if warp.scale:
        ends = min(c.low[0] for c in shown.curves), max(c.high[0] for c in shown.curves)
        bottom.set_xscale("function", functions=(warp, warp.inverse))
        ticks = words.ticks(warp, *ends, 8)
        bottom.set_xticks(ticks, list(map(words.number, ticks)))
        bottom.set_xlim(*ends)
    is_one = not fitted.keys and fitted.selector != "auto"
    title = (
        f"{fitted.rows:,} rows"
        + f", bandwidth {words.length(shown.curves[0].bandwidth[0], x)}" * is_one
    )
    title += f", with a 95% {'simultaneous' if simultaneous else 'pointwise'} band"
    if cluster := fitted.variables.cluster:
        title += "\n" + textwrap.fill(f"Clustered by {cluster.label}", _TITLE_WIDTH)
    if len(shown.curves[0].means) and not fitted.derivative:
        title += f"\nDots are {'quantiles' if fitted.quantiles else 'means'} of the rows in bins"
    top.set_title(title, loc="left", fontsize=10)
    top.set_ylabel(fitted.variables.response if fitted.is_fan else fitted.estimand)
    bottom.set(ylabel="density", yticks=[], ylim=(0, None))
    _name(bottom.xaxis, x)
    _legend(top, fitted, groups, lines)
    _tidy(top)
    _tidy(bottom)


def _name(axis: Axis, variable: Variable) -> None:
    """Label an axis. Durations and times of day are drawn in microseconds, with round ticks."""
    axis.set_label_text(variable.label)
    if variable.is_time and not variable.is_date:
        low, high = axis.get_view_interval()
        unit = next((size for size in DURATIONS.values() if high - low > 2 * size), 1.0)
        ticks = MaxNLocator(8, steps=[1, 2, 3, 6, 10]).tick_values(low / unit, high / unit)
        places = [tick * unit for tick in ticks if low <= tick * unit <= high]
        axis.set_ticks(places, [words.ends(place, high, variable)[0] for place in places])


def _warp(curves: Sequence[Curve], axis: int = 0) -> Warp:
    """The scale of the largest curve's grid, if a linear axis would crush its bulk."""
    curve = max(curves, key=lambda curve: curve.rows)
    stretch = curve.warp(axis).stretch(curve.axes()[axis])
    return curve.warp(axis) if stretch.max() > _SKEWED * stretch.min() else Warp()


def _fit_view(axes: Axes, curves: list[Curve], with_means: bool) -> None:
    """Keep a few wide bands, where rows are sparse, from flattening the curve."""
    estimate, se = (np.concatenate([c.values[name] for c in curves]) for name in ("estimate", "se"))
    if np.isnan(se).all():
        return
    half = 2 * np.minimum(np.nan_to_num(se), 3 * np.nanmedian(se))
    low, high = np.nanmin(estimate - half), np.nanmax(estimate + half)
    for curve in curves * with_means:  # the means of a few rows may lie outside the view
        means = curve.means[curve.means[:, 2] >= max(20, curve.rows / 1000), 1]
        low, high = means.min(initial=low), means.max(initial=high)
    for curve in curves:
        low, high = curve.levels[:, 1].min(initial=low), curve.levels[:, 1].max(initial=high)
    if high - low > 1e-9 * abs(high):
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def _maps(figure: Figure, fitted: Fitted) -> None:
    """Heat maps over the first two covariates, with any others held where rows are densest."""
    x = fitted.variables.x
    groups = _largest(fitted, _MOST_MAPS)
    across = min(3, len(groups))
    panels = figure.subplots(-(-len(groups) // across), across, squeeze=False).ravel()
    busiest = max((curve for _, curve in groups), key=lambda curve: curve.rows)
    weight = busiest.values["weight"].reshape(busiest.shape).sum(axis=(0, 1))
    densest = np.unravel_index(np.argmax(weight), np.shape(weight))
    places = [axis[index] for axis, index in zip(busiest.axes()[2:], densest, strict=True)]
    slices = []
    for _, curve in groups:
        held = [
            int(np.abs(a - at).argmin()) for a, at in zip(curve.axes()[2:], places, strict=True)
        ]
        values = curve.values["estimate"].reshape(curve.shape)
        for index in held:
            values = values[:, :, index]
        slices.append((held, values))
    known = np.concatenate([values[~np.isnan(values)] for _, values in slices])
    low, high = np.quantile(known, [0.005, 0.995]) if len(known) else (0, 1)
    for axes, (label, curve), (held, values) in zip(panels, groups, slices, strict=False):
        along = curve.axes()
        mesh = axes.pcolormesh(
            _places(along[0], x[0]),
            _places(along[1], x[1]),
            values.T,
            vmin=low,
            vmax=high,
            rasterized=True,
        )
        notes = [
            f"{variable.label} = {words.ends(axis[index], axis[index] + np.ptp(axis), variable)[0]}"
            for variable, axis, index in zip(x[2:], along[2:], held, strict=True)
        ]
        axes.set_title(": ".join(filter(None, [label, ", ".join(notes)])), loc="left", fontsize=10)
        _name(axes.xaxis, x[0])
        _name(axes.yaxis, x[1])
        for axis, set_scale in enumerate((axes.set_xscale, axes.set_yscale)):
            if not x[axis].is_time and (warp := _warp([curve], axis)).scale:
                set_scale("function", functions=(warp, warp.inverse))
                ticks = words.ticks(warp, curve.low[axis], curve.high[axis], 6)
                (axes.xaxis, axes.yaxis)[axis].set_ticks(ticks, list(map(words.number, ticks)))
    for axes in panels[len(groups) :]:
        axes.set_visible(False)
    figure.colorbar(mesh, ax=panels.tolist(), label=fitted.variables.response, extend="both")


def _scores(figure: Figure, fitted: Fitted) -> None:
    """The error against each covariate's bandwidth, at the best found for the others."""
    x = fitted.variables.x
    groups = _largest(fitted, MOST_DRAWN)
    panels = figure.subplots(1, len(x), sharey=True, squeeze=False)[0]
    for axis, (axes, variable) in enumerate(zip(panels, x, strict=True)):
        unit, name = (
            per(variable),
            " (days)" if variable.is_date else " (seconds)" * variable.is_time,
        )
        lines = []
        for _, curve in groups:
            tried, which = np.unique(curve.scores[:, axis], return_inverse=True)
            least = np.full(len(tried), np.inf)
            np.minimum.at(least, which, curve.scores[:, -1])
            lines += axes.plot(
                tried / unit, least if fitted.quantiles else np.sqrt(least), marker="."
            )
            axes.axvline(curve.bandwidth[axis] / unit, color=lines[-1].get_color(), linestyle=":")
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.set_xlabel(f"bandwidth for {variable.label}{name}")
        _tidy(axes)
    panels[0].set_ylabel("pinball loss" if fitted.quantiles else "held-out RMSE")
    _legend(panels[-1], fitted, groups, lines)
