"""Draws an additive model: a panel for each term. Under a link, effects are read as ratios."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpasql._additive.model.additive_fit import AdditiveFit, Effect
from gpasql._additive.terms.links import LINKS
from gpasql._core.curve import natural
from gpasql._core.options import choice
from gpasql._core.storage import PathLike
from gpasql._model.plot import plot_axes
from gpasql._model.plot.figure import drawing
from gpasql._model.plot.plot_curves import CurvePlot
from gpasql._smooth.bands import critical_value

# More levels than this cannot all be named. Each named one needs this many inches.
_MOST_NAMED, _INCHES_PER_LEVEL = 40, 0.14
# The labels of levels fit side by side if they have no more characters than this in all.
_MOST_CHARACTERS = 32
# The rug's height, as a share of the panel's.
_RUG = 0.05
_ZERO: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "zorder": 1}


def draw(fit: AdditiveFit, path: PathLike | None, simultaneous: bool, scale: str) -> Figure:
    choice("scale", scale, ("auto", "linear", "log"))
    ratio = LINKS[fit.link].ratio
    with drawing(path) as figure:
        panels = plot_axes.panels(figure, len(fit.effects))
        _make_room(figure, panels[0], fit)
        for axes, effect, columns in zip(panels, fit.effects, fit.term_columns, strict=True):
            name = effect.variable.label
            values: Axis = axes.yaxis
            if effect.curves:
                curves = CurvePlot(fit.term(effect), simultaneous, scale)
                curves.together(axes, 8 if len(panels) == 1 else 4, is_cramped=len(panels) > 1)
                name = curves.x_label
                _rug(axes, effect)
            elif effect.levels:
                values = _levels(axes, fit, effect, columns)
            else:
                _line(axes, fit, effect, columns)
            if values is axes.yaxis:
                axes.set_xlabel(textwrap.fill(name, 40))
                axes.axhline(0, **_ZERO)
            else:
                axes.set_xlabel(textwrap.fill(f"{ratio or 'effect'} by {name}", 40))
                axes.axvline(0, **_ZERO)
            plot_axes.tidy(axes)
            if ratio:
                _as_ratios(values)
        band = "simultaneous" if simultaneous else "pointwise"
        title = f"{fit.rows:,} rows, with 95% {band} bands. Dots are partial residuals in bins."
        title += "\nStrokes show where the rows are."
        title += " Each panel has its own scale." if len(panels) > 1 else ""
        figure.suptitle(title, x=0.01, ha="left", fontsize=10)
        label = f"{ratio} of {fit.variables.response}" if ratio else f"effect on {fit.scale}"
        figure.supylabel(textwrap.fill(label, 50), fontsize=10)
    return figure


def _make_room(figure: Figure, first: Axes, fit: AdditiveFit) -> None:
    """For each panel's own ticks, and for the names of levels."""
    spec = first.get_subplotspec()
    down, across, *_ = spec.get_geometry() if spec else (1, 1)
    levels = min(max(len(effect.levels) for effect in fit.effects), _MOST_NAMED)
    width, height = figure.get_size_inches()
    needed = 0.6 + down * (0.7 + _INCHES_PER_LEVEL * levels)
    figure.set_size_inches(max(width, 3.6 * across), max(height, needed))


def _rug(axes: Axes, effect: Effect) -> None:
    """Along the bottom, a stroke for each bin, as tall as it has rows."""
    x, _, rows = np.hstack([curve.dots for curve in effect.curves])
    if len(rows):
        at, heights = plot_axes.places(x, effect.variable), _RUG * (0.2 + rows / rows.max())
        limits, along_x = (axes.get_xlim(), axes.get_ylim()), axes.get_xaxis_transform()
        axes.vlines(at, 0, heights, transform=along_x, color="0.45", linewidth=1)
        axes.set(xlim=limits[0], ylim=limits[1])


def _levels(axes: Axes, fit: AdditiveFit, effect: Effect, columns: slice) -> Axis:
    """In their declared order, and listed downward if they are long. Gives the axis of effects."""
    declared = {level: place for place, level in enumerate(effect.declared)}
    names = sorted(effect.levels, key=lambda name: (declared.get(name, math.inf), natural(name)))
    column = columns.start + np.array(list(map(effect.levels.index, names)))
    estimate = np.where(np.isin(names, effect.redundant), np.nan, fit.coefficients[column])
    reach = np.sqrt(np.abs(fit.covariance.diagonal[column])) * critical_value(0.95, fit.clusters)
    is_reference = column == columns.start
    is_unknown = np.isin(names, effect.thin) & ~is_reference
    is_listed = sum(len(name) + 2 for name in names) > _MOST_CHARACTERS

    at, size = np.arange(len(names)), 4 if len(names) <= _MOST_NAMED else 2
    points = np.array([estimate, at] if is_listed else [at, estimate])
    known = ~is_unknown
    bars: dict[str, Any] = {"xerr" if is_listed else "yerr": reach[known]}
    axes.errorbar(points[0, known], points[1, known], fmt="o", ms=size, linewidth=1, **bars)
    axes.plot(*points[:, is_reference], "s", ms=size + 1, color="0.35", zorder=4)
    if is_unknown.any():
        axes.plot(*points[:, is_unknown], "o", ms=size, mfc="w", color="C0", label="error unknown")
        axes.legend(frameon=False, fontsize=8, handletextpad=0)

    shown = at[:: math.ceil(len(at) / _MOST_NAMED)]
    labels = [textwrap.fill(names[k], 28) for k in shown]
    if not is_listed:
        axes.set_xticks(shown, labels)
        axes.set_xlim(-0.6, len(at) - 0.4)
        return axes.yaxis
    axes.set_yticks(shown, labels, fontsize=8)
    axes.set_ylim(len(at) - 0.4, -0.6)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    return axes.xaxis


def _line(axes: Axes, fit: AdditiveFit, effect: Effect, columns: slice) -> None:
    """Two standard deviations to either side of the column's mean, within its range."""
    (centre, scale), standard = effect.line, np.array([-2.0, 0, 2])
    if effect.ends:
        standard = np.clip(standard, *(np.array(effect.ends) - centre) / scale)
    at = plot_axes.places(centre + scale * standard, effect.variable)
    estimate, se = standard * fit.coefficients[columns], np.sqrt(fit.covariance.diagonal[columns])
    reach = np.abs(standard) * se * critical_value(0.95, fit.clusters)
    axes.plot(at, estimate, linewidth=1.8)
    axes.fill_between(at, estimate - reach, estimate + reach, alpha=0.18, linewidth=0)


def _as_ratios(axis: Axis) -> None:
    """Labels an axis of logarithms with round ratios: the finest of these that leaves few ticks."""
    low, high = np.clip(axis.get_view_interval(), -200, 200)
    ratios = np.array(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(np.exp(low), np.exp(high)))
    if high - low > math.log(5):
        decades = 10.0 ** np.arange(math.floor(low / math.log(10)), high / math.log(10) + 1)
        every = math.ceil((high - low) / math.log(1e6))
        choices = [np.outer(decades, steps).ravel() for steps in ([1, 2, 5], [1, 3])]
        choices.append(decades[np.rint(np.log10(decades)) % every == 0])
        inside = [r[(np.log(r) >= low) & (np.log(r) <= high)] for r in choices]
        ratios = next((r for r in inside if len(r) <= 7), inside[-1])
    ratios = ratios[(ratios >= np.exp(low)) & (ratios <= np.exp(high))]
    axis.set_ticks(np.log(ratios), [f"{ratio:,.6g}" for ratio in ratios])
