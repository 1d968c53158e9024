"""What all figures share: their panels, the groups that they show, and the scale of an axis."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from gpasql._core.arrays import Floats
from gpasql._core.curve import Bars, Curve, drawn, group_labels, natural
from gpasql._core.errors import GpaError, warn
from gpasql._core.units import DURATIONS
from gpasql._core.variables import Variable
from gpasql._core.warp import Warp
from gpasql._model.fitted import Fitted
from gpasql._model.text import words

# An axis is warped if its steps would differ by more than this factor.
_SKEWED = 20
# With room for fewer ticks than this, matplotlib's own would collide.
_ROOMY = 6
_MOST_INSIDE = 4
# An end of an axis is cut off if this share of the rows would take up that share of its width.
_FEW_ROWS, _MUCH_WIDTH = 0.005, 0.2
_YEAR = 365 * DURATIONS["d"]


class Group(NamedTuple):
    label: str
    #: One, or one for each quantile of a fan.
    curves: Sequence[Curve]


def largest(fitted: Fitted, most: int) -> list[Group]:
    fan = len(fitted.quantiles) if fitted.is_fan else 1
    labels = group_labels(fitted.keys[: fitted.group_columns])[::fan] or [""]
    if len(labels) > most:
        warn(f"The plot shows the {most} largest of {len(labels):,} groups.")
    numbers = drawn(fitted.curves[::fan], most)
    if any(variable.kind == "text" for variable in fitted.variables.by):
        numbers.sort(key=lambda number: natural(labels[number]))
    return [Group(labels[n], fitted.curves[n * fan : (n + 1) * fan]) for n in numbers]


def panels(figure: Figure, count: int, given: Axes | None = None, **sharing: Any) -> list[Axes]:
    """In rows of up to four, in a figure that grows to hold them."""
    if given is not None:
        if count > 1:
            raise GpaError(f"This plot has {count} panels, and ax is one. Leave out ax.")
        return [given]
    down = math.ceil(count / (2 if count == 4 else 3 if count <= 9 else 4))
    across = math.ceil(count / down)
    figure.set_size_inches(max(8, 2.9 * across), max(4.0 if across > 2 else 4.8, 0.8 + 2.4 * down))
    every: list[Axes] = figure.subplots(down, across, squeeze=False, **sharing).ravel().tolist()
    for number in range(count, len(every)):
        every[number].remove()
        every[number - across].tick_params(labelbottom=True)
    return every[:count]


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def legend(
    axes: Axes, fitted: Fitted, groups: list[Group], lines: list[Any], inside: bool = False
) -> None:
    """Beside the panel, where it covers nothing; or else small, where it covers least."""
    if groups[1:] or groups[0].label:
        labels, title = [group.label for group in groups], grouping(fitted)
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        if inside and len(groups) <= _MOST_INSIDE:
            place = {"loc": "best", "fontsize": 8, "title_fontsize": 8}
        axes.legend(lines, labels, title=title, frameon=False, **place)


def grouping(fitted: Fitted) -> str:
    by = fitted.variables.by
    return "/".join(variable.label for variable in by[: fitted.group_columns])


def places(values: Floats, variable: Variable) -> Any:
    is_calendar = variable.is_date and not variable.period
    return values.round().astype("datetime64[us]") if is_calendar else values


class PlotAxis(NamedTuple):
    """How one covariate runs along an axis."""

    variable: Variable
    warp: Warp
    low: float
    high: float
    name: str
    #: Whether it stops short of some far rows.
    is_cut: bool = False

    @classmethod
    def of(cls, variable: Variable, curves: Sequence[Curve], axis: int, wish: str) -> "PlotAxis":
        """With "auto", width goes where the rows are: far ones are cut off, and skew is undone."""
        low, high = min(c.low[axis] for c in curves), max(c.high[axis] for c in curves)
        if wish == "log" and (variable.is_time or low <= 0):
            raise GpaError(f"A log scale needs {variable.label} to be above 0. Use scale='auto'.")
        if wish == "log":
            return cls(variable, Warp(0.0, low / 1024), low, high, f"{variable.label} (log scale)")
        remarks = ["UTC"] if variable.period and variable.kind == "timestamptz" else []
        warp, ends = Warp(), np.array([low, high])
        if wish == "auto" and not (variable.is_time or variable.period):
            main = max(curves, key=lambda curve: curve.rows)
            ends = _worth_showing(curves, axis, _best_scale(main, axis, ends), ends)
            warp = _best_scale(main, axis, ends)
        remarks += ["log-like scale"] if warp.scale else []
        if is_cut := bool((ends != [low, high]).any()):
            reach = words.ends(low, high, variable)
            far = " and ".join(
                end for end, cut in zip(reach, ends != [low, high], strict=True) if cut
            )
            remarks.append(f"a few rows out to {far} not shown")
        name = f"{variable.label} ({'; '.join(remarks)})" if remarks else variable.label
        return cls(variable, warp, float(ends[0]), float(ends[1]), name, is_cut)

    def apply(self, axes: Axes, count: int = 8, upright: bool = False) -> None:
        """With about `count` round ticks. Durations and cycles of time are in microseconds."""
        variable, warp, low, high, *_ = self
        axis, ticks = axes.yaxis if upright else axes.xaxis, None
        if warp.scale:
            rescale = axes.set_yscale if upright else axes.set_xscale
            rescale("function", functions=(warp, warp.inverse))
            ticks = words.ticks(warp, low, high, min(count, 7))
        elif variable.period or (variable.is_time and not variable.is_date):
            sizes = (
                [size for name, size in DURATIONS.items() if name != "mo"]
                if variable.is_time
                else ()
            )
            unit = next((size for size in sizes if high - low > 2 * size), 1.0)
            origin = variable.cycle[0] if variable.period else 0
            steps = [1, 2, 3, 4.5, 6, 9, 10] if variable.period == 360 else [1, 2, 3, 6, 10]
            ends = (low - origin) / unit, (high - origin) / unit
            spaced = origin + unit * np.array(MaxNLocator(count, steps=steps).tick_values(*ends))
            ticks = spaced[(low <= spaced) & (spaced <= high)].tolist()
        elif count < _ROOMY:
            locator = (
                AutoDateLocator(minticks=2, maxticks=count + 2)
                if variable.is_date
                else MaxNLocator(count + 2, steps=[1, 2, 5, 10])
            )
            axis.set_major_locator(locator)
            if variable.is_date:
                axis.set_major_formatter(
                    ConciseDateFormatter(locator, show_offset=high - low < _YEAR)
                )
        if ticks is not None:
            # Only long numbers are shortened, as in 20k or 5M.
            is_long = [not variable.is_time and abs(tick) >= 1e4 for tick in ticks]
            labels = [
                EngFormatter(sep="")(tick) if long else words.place(tick, low, high, variable)
                for tick, long in zip(ticks, is_long, strict=True)
            ]
            axis.set_ticks(ticks, labels)
        if ticks is not None or self.is_cut:
            (axes.set_ylim if upright else axes.set_xlim)(*places(np.array([low, high]), variable))


def rows_at_nodes(curve: Curve, axis: int = 0) -> Floats:
    """In proportion, the rows that lie about each grid point along one covariate."""
    others = tuple(k for k in range(len(curve.low)) if k != axis)
    weight = np.maximum(np.nan_to_num(curve.values["weight"]), 0).reshape(curve.shape)
    h = curve.bandwidths() if not others else np.ones(1)
    return np.asarray(np.nan_to_num(weight.sum(axis=others) / h) * np.gradient(curve.axes()[axis]))


def _rows_along(curve: Curve, axis: int) -> Bars:
    """Where its rows lie along one covariate, in order."""
    if len(curve.bars.rows):
        return curve.bars
    if len(curve.low) > 1 and len(curve.dots.x):
        order = np.argsort(curve.dots[axis])
        return Bars(curve.dots[axis][order], curve.dots[axis][order], curve.dots.rows[order])
    nodes = curve.axes()[axis]
    low, high = np.append(nodes[0], nodes[:-1]), np.append(nodes[1:], nodes[-1])
    return Bars(low, high, rows_at_nodes(curve, axis))


def _best_scale(curve: Curve, axis: int, ends: Floats) -> Warp:
    """The curve's own warp if it is strong, and spreads the rows more evenly than a plain axis."""
    own, (low, high, rows) = curve.warp(axis), _rows_along(curve, axis)
    stretch = own.stretch(np.append(ends, np.clip(own.centre, *ends)))
    if stretch.max() <= _SKEWED * stretch.min() or not rows.sum() > 0:
        return Warp()

    def unevenness(warp: Warp) -> float:
        middle = warp(np.clip(low, *ends)) / 2 + warp(np.clip(high, *ends)) / 2
        of_width = (middle - warp(ends)[0]) / np.ptp(warp(ends))
        return float(rows @ np.abs(of_width - (np.cumsum(rows) - rows / 2) / rows.sum()))

    return min(own, Warp(), key=unevenness)


def _bulk(curve: Curve, axis: int) -> Floats:
    """The places between which all but a few of its rows lie."""
    low, high, rows = _rows_along(curve, axis)
    if not rows.sum() > 0:
        return np.array([curve.low[axis], curve.high[axis]])
    first, last = np.searchsorted(np.cumsum(rows) / rows.sum(), [_FEW_ROWS, 1 - _FEW_ROWS])
    return np.array([low[first], high[last]])


def _worth_showing(curves: Sequence[Curve], axis: int, warp: Warp, ends: Floats) -> Floats:
    """The ends, or a little past the bulk of the rows wherever a few would stretch the axis."""
    each = np.array([_bulk(curve, axis) for curve in curves])
    bulk, whole = warp(np.clip([each[:, 0].min(), each[:, 1].max()], *ends)), warp(ends)
    is_cut = (np.abs(whole - bulk) > _MUCH_WIDTH * np.ptp(whole)) & (np.ptp(bulk) > 0)
    near = warp.inverse(np.clip(bulk + np.ptp(bulk) * np.array([-0.1, 0.1]), *whole))
    return np.where(is_cut, near, ends)
