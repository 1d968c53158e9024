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
from gpasql._core.curve import Curve, drawn, group_labels, natural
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


def legend(axes: Axes, fitted: Fitted, groups: list[Group], lines: list[Any]) -> None:
    """Beside the panel, where it covers nothing."""
    if groups[1:] or groups[0].label:
        labels, title = [group.label for group in groups], grouping(fitted)
        axes.legend(
            lines, labels, title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )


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

    @classmethod
    def of(cls, variable: Variable, curves: Sequence[Curve], axis: int, wish: str) -> "PlotAxis":
        """ "auto" takes the largest curve's own scale, if a linear axis would crush its bulk."""
        low, high = min(c.low[axis] for c in curves), max(c.high[axis] for c in curves)
        curve = max(curves, key=lambda curve: curve.rows)
        stretch = curve.warp(axis).stretch(curve.axes()[axis])
        if wish == "log" and (variable.is_time or low <= 0):
            raise GpaError(f"A log scale needs {variable.label} to be above 0. Use scale='auto'.")
        if wish == "log":
            return cls(variable, Warp(0.0, low / 1024), low, high, f"{variable.label} (log scale)")
        if wish == "auto" and not variable.is_time and stretch.max() > _SKEWED * stretch.min():
            return cls(variable, curve.warp(axis), low, high, f"{variable.label} (log-like scale)")
        zone = " (UTC)" if variable.period and variable.kind == "timestamptz" else ""
        return cls(variable, Warp(), low, high, variable.label + zone)

    def apply(self, axes: Axes, count: int = 8, upright: bool = False) -> None:
        """With about `count` round ticks. Durations and cycles of time are in microseconds."""
        variable, warp, low, high, _ = self
        axis, ticks = axes.yaxis if upright else axes.xaxis, None
        if warp.scale:
            rescale = axes.set_yscale if upright else axes.set_xscale
            rescale("function", functions=(warp, warp.inverse))
            ticks = words.ticks(warp, low, high, min(count, 7))
        elif variable.period or (variable.is_time and not variable.is_date):
            sizes = DURATIONS.values() if variable.is_time else ()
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
                else MaxNLocator(count, steps=[1, 2, 5, 10])
            )
            axis.set_major_locator(locator)
            if variable.is_date:
                axis.set_major_formatter(
                    ConciseDateFormatter(locator, show_offset=high - low < _YEAR)
                )
        if ticks is not None:
            is_large = not variable.is_time and max(map(abs, ticks), default=0) >= 1e4
            labels = [words.place(tick, low, high, variable) for tick in ticks]
            axis.set_ticks(ticks, list(map(EngFormatter(sep=""), ticks)) if is_large else labels)
            (axes.set_ylim if upright else axes.set_xlim)(low, high)
