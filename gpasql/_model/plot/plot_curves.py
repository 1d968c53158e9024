"""Draws curves of one covariate, with their bands and the data behind them."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpasql._core.arrays import Bools, Floats
from gpasql._core.curve import MOST_DRAWN, Curve
from gpasql._model.fitted import Fitted
from gpasql._model.plot import plot_axes
from gpasql._model.plot.plot_axes import Group, PlotAxis
from gpasql._model.text import words

_TITLE_WIDTH = 95
# More curves than this tangle in one panel.
_MOST_TOGETHER = 6
_GREY = "0.35"
# The whole band is in view at this share of the rows.
_BANDS_SHOWN = 0.995


class CurvePlot:
    def __init__(self, fitted: Fitted, simultaneous: bool = False, scale: str = "auto") -> None:
        self._fitted, self._simultaneous, self._x = fitted, simultaneous, fitted.variables.x[0]
        self._groups = plot_axes.largest(fitted, MOST_DRAWN)
        self._curves = [curve for group in self._groups for curve in group.curves]
        self._scale = PlotAxis.of(self._x, self._curves, 0, scale)
        self._has_dots = not fitted.derivative and any(len(c.dots.x) for c in self._curves)

    def draw(self, figure: Figure, given: Axes | None) -> None:
        fitted, groups = self._fitted, self._groups
        label = textwrap.fill(fitted.variables.response if fitted.is_fan else fitted.estimand, 50)
        if fitted.is_fan and fitted.comparison:
            label = textwrap.fill(fitted.estimand, 50)
        if given is None and len(groups) > (1 if fitted.is_fan else _MOST_TOGETHER):
            self._apart(plot_axes.panels(figure, len(groups), sharex=True, sharey=True))
            figure.suptitle(self.title, x=0.01, ha="left", fontsize=10)
            figure.supxlabel(self._scale.name, fontsize=10)
            figure.supylabel(label, fontsize=10)
            return
        top = bottom = given
        if given is None and not fitted.comparison:
            top, bottom = figure.subplots(2, sharex=True, height_ratios=(5, 1))
            self._densities(bottom)
        top = top or figure.subplots()
        self.together(top)
        top.set_ylabel(label)
        (bottom or top).set_xlabel(self._scale.name)
        if given is None:
            top.set_title(self.title, loc="left", fontsize=10)

    def together(self, axes: Axes, ticks: int = 8, is_cramped: bool = False) -> None:
        """Every group in one panel. A cramped one holds its legend inside."""
        lines = [self._group(axes, group, self._colour(n)) for n, group in enumerate(self._groups)]
        plot_axes.legend(axes, self._fitted, self._groups, lines, is_cramped)
        self._finish(axes, ticks)

    @property
    def x_label(self) -> str:
        return self._scale.name

    def _apart(self, panels: Sequence[Axes]) -> None:
        """A panel for each group. Unless it holds a fan, the others lie faintly behind."""
        for axes, group in zip(panels, self._groups, strict=True):
            self._group(axes, group, "C0")
            for other in [] if self._fitted.is_fan else self._curves:
                at = plot_axes.places(other.axes()[0], self._x)
                axes.plot(at, other.values["estimate"], color="0.85", linewidth=0.7, zorder=0)
            title = f"{plot_axes.grouping(self._fitted)} = {group.label}"
            axes.set_title(textwrap.shorten(title, 40, placeholder="…"), loc="left", fontsize=9)
            self._finish(axes, 4)

    def _colour(self, number: int) -> Any:
        return f"C{number}" if len(self._groups) <= 10 else colormaps["tab20"](number)

    def _group(self, axes: Axes, group: Group, colour: Any) -> Any:
        """Gives a line for the legend. A fan's curves are labelled at their ends."""
        fitted, lines = self._fitted, []
        of_group = replace(fitted, curves=tuple(group.curves))
        for number, critical in enumerate(of_group.critical_values(0.95, self._simultaneous)):
            curve, depth = group.curves[number], 1.0
            if fitted.is_fan:  # the median stands out, and the tails fade
                depth -= 0.8 * abs(fitted.quantiles[number] - 0.5)
                self._label_end(axes, curve, f"{fitted.quantiles[number]:g}", colour)
            lines.append(self._curve(axes, curve, critical, colour, depth))
        return lines[0]

    def _curve(self, axes: Axes, curve: Curve, critical: float, colour: Any, depth: float) -> Any:
        fitted, estimate = self._fitted, curve.values["estimate"]
        if fitted.selector == "additive" and fitted.keys:  # the levels share one range
            has_rows = curve.values["weight"] > 0
            is_within = (
                np.maximum.accumulate(has_rows) & np.maximum.accumulate(has_rows[::-1])[::-1]
            )
            estimate = np.where(is_within, estimate, np.nan)
        at, style = plot_axes.places(curve.axes()[0], self._x), {"color": colour, "linewidth": 0}
        (line,) = axes.plot(
            at, estimate, color=colour, linewidth=1.8 * depth, alpha=depth, zorder=3
        )
        axes.fill_between(
            at, *fitted.band(estimate, curve.values["se"], critical), alpha=0.18, **style
        )
        if self._has_dots and len(curve.dots.x):
            place, mean, rows = curve.dots
            sizes = (4 + 24 * np.sqrt(rows / rows.max())) / (2 if fitted.is_fan else 1)
            axes.scatter(plot_axes.places(place, self._x), mean, sizes, alpha=0.45, **style)
        if len(curve.masses.x):
            masses = curve.masses
            reach = np.abs(
                np.array(fitted.band(masses.estimate, masses.se, critical)) - masses.estimate
            )
            at = plot_axes.places(masses.x, self._x)
            axes.errorbar(at, masses.estimate, reach, fmt="D", ms=3.5, linewidth=1, color=colour)
        return line

    def _label_end(self, axes: Axes, curve: Curve, text: str, colour: Any) -> None:
        known = np.flatnonzero(~np.isnan(curve.values["estimate"]))
        if len(known):
            last = known[-1]
            end = plot_axes.places(curve.axes()[0], self._x)[last], curve.values["estimate"][last]
            offset: dict[str, Any] = {"xytext": (3, 0), "textcoords": "offset points"}
            axes.annotate(text, end, va="center", fontsize=8, color=colour, **offset)

    def _finish(self, axes: Axes, ticks: int) -> None:
        if self._fitted.comparison or self._fitted.derivative:
            axes.axhline(0, color=_GREY, linewidth=0.8, zorder=1)
        if view := self._view():
            axes.set_ylim(*view)
        self._scale.apply(axes, ticks)
        plot_axes.tidy(axes)

    def _densities(self, axes: Axes) -> None:
        """Each group's rows for each length of the axis."""
        warp = self._scale.warp
        for number, (_, (curve, *_)) in enumerate(self._groups):
            if len(curve.bars.rows):
                low, high, rows = curve.bars
                x, heights = (
                    np.column_stack([low, low, high, high]).ravel(),
                    np.zeros((len(low), 4)),
                )
                heights[:, 1:3] = (rows / (warp(high) - warp(low)))[:, None]
            else:  # a file of an earlier version
                x = curve.axes()[0]
                heights = (
                    np.maximum(curve.values["weight"], 0) / curve.bandwidths() * warp.stretch(x)
                )
            at = plot_axes.places(x, self._x)
            axes.fill_between(
                at, heights.ravel(), alpha=0.4, color=self._colour(number), linewidth=0
            )
        axes.set(ylabel="rows", yticks=[], ylim=(0, None))
        plot_axes.tidy(axes)

    def _view(self) -> tuple[float, float] | None:
        """The curves, and their bands wherever there are rows. A few wide ones may be cut off."""
        shown = [np.zeros(int(bool(self._fitted.comparison)))]
        criticals = replace(self._fitted, curves=tuple(self._curves)).critical_values(
            0.95, self._simultaneous
        )
        for curve, critical in zip(self._curves, criticals, strict=True):
            # An additive model's curve runs on through gaps, where it may swing far.
            is_shown = (curve.values["weight"] != 0) & self._is_on_axis(curve.axes()[0])
            estimate, se = (curve.values[name][is_shown] for name in ("estimate", "se"))
            if np.isnan(se).all():
                continue
            se, rows = np.nan_to_num(se), plot_axes.rows_at_nodes(curve)[is_shown]
            order = np.argsort(se)
            usual = se[order][np.searchsorted(np.cumsum(rows[order]), _BANDS_SHOWN * rows.sum())]
            widest = max(usual, 3 * np.median(se))
            shown += [*self._fitted.band(estimate, np.minimum(se, widest), critical)]
            shown.append(curve.masses.estimate[self._is_on_axis(curve.masses.x)])
            if self._has_dots:  # the means of a few rows may lie outside the view
                is_firm = curve.dots.rows >= max(20, curve.rows / 1000)
                shown.append(curve.dots.y[is_firm & self._is_on_axis(curve.dots.x)])
        values = np.concatenate(shown)
        if np.isnan(values).all():
            return None
        low, high = np.nanmin(values), np.nanmax(values)
        margin = 0.05 * (high - low)
        return (low - margin, high + margin) if high - low > 1e-9 * abs(high) else None

    def _is_on_axis(self, x: Floats) -> Bools:
        return (x >= self._scale.low) & (x <= self._scale.high)

    @property
    def title(self) -> str:
        fitted = self._fitted
        title = f"{fitted.rows:,} rows"
        if not fitted.keys and fitted.selector not in ("auto", "additive"):
            title += f", bandwidth {words.length(self._curves[0].bandwidth[0], self._x)}"
        title += f", with a 95% {'simultaneous' if self._simultaneous else 'pointwise'} band"
        lines = [title]
        if cluster := fitted.variables.cluster:
            lines += textwrap.wrap(f"Clustered by {cluster.label}", _TITLE_WIDTH)
        rows = "partial residuals" if fitted.selector == "additive" else "rows"
        marks, own = [], " quantile" if fitted.quantiles else " mean"
        if self._has_dots:
            marks.append(
                f"Dots are {'quantiles' if fitted.quantiles else 'means'} of the {rows} in bins"
            )
        if any(len(curve.masses.x) for curve in self._curves):
            marks.append(f"{'d' if marks else 'D'}iamonds are values that keep their own{own}")
        return "\n".join([*lines, "; ".join(marks)]).strip()
