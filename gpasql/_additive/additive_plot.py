"""Draws an additive model: a panel for each term, all on one scale."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpasql._additive.additive_fit import AdditiveFit, Effect
from gpasql._core.options import choice
from gpasql._core.storage import PathLike
from gpasql._model.plot import plot_axes
from gpasql._model.plot.figure import drawing
from gpasql._model.plot.plot_curves import CurvePlot
from gpasql._smooth.bands import critical_value

# More levels than this cannot be named under a panel.
_MOST_NAMED = 20


def draw(fit: AdditiveFit, path: PathLike | None, simultaneous: bool, scale: str) -> Figure:
    choice("scale", scale, ("auto", "linear", "log"))
    with drawing(path) as figure:
        panels, views = plot_axes.panels(figure, len(fit.effects)), []
        for axes, effect, columns in zip(panels, fit.effects, fit.term_columns, strict=True):
            name = effect.variable.label
            if effect.curve:
                curves = CurvePlot(fit.term(effect), simultaneous, scale)
                curves.together(axes, 8 if len(panels) == 1 else 4)
                name = curves.x_label
            else:
                (_levels if effect.levels else _line)(axes, fit, effect, columns)
                plot_axes.tidy(axes)
            axes.set_xlabel(textwrap.fill(name, 40))
            axes.axhline(0, color="0.35", linewidth=0.8, zorder=1)
            views.append(axes.get_ylim())
        for axes in panels:
            axes.set_ylim(np.min(views), np.max(views))
            spec = axes.get_subplotspec()
            axes.tick_params(labelleft=bool(spec and spec.is_first_col()))
        band = "simultaneous" if simultaneous else "pointwise"
        title = f"{fit.rows:,} rows, with 95% {band} bands. Dots are partial residuals in bins"
        figure.suptitle(title, x=0.01, ha="left", fontsize=10)
        figure.supylabel(textwrap.fill(f"effect on {fit.scale}", 50), fontsize=10)
    return figure


def _levels(axes: Axes, fit: AdditiveFit, effect: Effect, columns: slice) -> None:
    """Each is measured from the first."""
    se, at = np.sqrt(np.abs(fit.covariance.diagonal[columns])), np.arange(len(effect.levels))
    reach = np.where(np.isin(effect.levels, effect.thin), np.nan, se) * critical_value(
        0.95, fit.clusters
    )
    estimate = np.where(np.isin(effect.levels, effect.redundant), np.nan, fit.coefficients[columns])
    axes.errorbar(at, estimate, reach, fmt="o", ms=4 if len(at) <= _MOST_NAMED else 2, linewidth=1)
    shown = at[:: -(-len(at) // _MOST_NAMED)]
    labels = [f"{text[:13]}…" if text[13:] else text for text in np.array(effect.levels)[shown]]
    is_long = sum(len(label) + 2 for label in labels) > 32
    axes.set_xticks(shown, labels, rotation=90 if is_long else 0, fontsize=8 if is_long else None)
    axes.set_xlim(-0.6, len(at) - 0.4)


def _line(axes: Axes, fit: AdditiveFit, effect: Effect, columns: slice) -> None:
    """Two standard deviations to either side of the column's mean."""
    (centre, scale), standard = effect.line, np.array([-2.0, 0, 2])
    at, estimate = (
        plot_axes.places(centre + scale * standard, effect.variable),
        standard * fit.coefficients[columns],
    )
    reach = (
        np.abs(standard)
        * np.sqrt(fit.covariance.diagonal[columns])
        * critical_value(0.95, fit.clusters)
    )
    axes.plot(at, estimate, linewidth=1.8)
    axes.fill_between(at, estimate - reach, estimate + reach, alpha=0.18, linewidth=0)
