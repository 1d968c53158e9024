"""Figures of a fit, drawn with matplotlib: the figure and its file, and the CV curve."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpasql._core.curve import MOST_DRAWN
from gpasql._core.errors import GpaError
from gpasql._core.options import choice
from gpasql._core.storage import PathLike, replacing
from gpasql._core.units import per
from gpasql._model.fitted import Fitted
from gpasql._model.plot import plot_axes
from gpasql._model.plot.plot_curves import CurvePlot
from gpasql._model.plot.plot_jump import jump
from gpasql._model.plot.plot_maps import maps, slice_of


def draw(
    fitted: Fitted,
    kind: str,
    path: PathLike | None,
    simultaneous: bool,
    scale: str,
    at: Mapping[str, Any] | None,
    axes: Axes | None,
) -> Figure:
    if kind not in ("curve", "cv"):
        raise GpaError(f"There is no plot of kind {kind!r}. Choose 'curve' or 'cv'.")
    if kind == "cv" and not len(fitted.curves[0].scores):
        raise GpaError(
            "No one bandwidth was chosen, so there is no CV curve. Fit with bandwidth='cv'."
        )
    if at and len(fitted.variables.x) < 2:
        raise GpaError(
            "at holds a covariate of a surface fixed, and this is a curve. Leave it out."
        )
    choice("scale", scale, ("auto", "linear", "log"))
    with drawing(path, axes) as figure:
        if kind == "cv":
            _scores(figure, fitted, axes)
        elif fitted.sides:
            jump(figure, fitted, simultaneous, scale, axes)
        elif at and len(fitted.variables.x) == 2 and not simultaneous:
            CurvePlot(slice_of(fitted, at), simultaneous, scale).draw(figure, axes)
        elif len(fitted.variables.x) == 1 or simultaneous:
            CurvePlot(fitted, simultaneous, scale).draw(figure, axes)
        else:
            maps(figure, fitted, scale, at or {}, axes)
    return figure


@contextmanager
def drawing(path: PathLike | None, axes: Axes | None = None) -> Iterator[Figure]:
    """The figure of the caller's axes, or a new one. It is saved when the block ends."""
    if axes is not None and not isinstance(axes, Axes):
        raise GpaError(f"ax must be one matplotlib Axes, not a {type(axes).__name__}.")
    # Column names and group values are text, even if they hold dollar signs.
    with matplotlib.rc_context({"text.parse_math": False, "date.converter": "concise"}):
        # pyplot keeps a figure until it is closed, so use it only where it may show one.
        pyplot = None if path else sys.modules.get("matplotlib.pyplot")
        figure = (axes and axes.get_figure(root=True)) or (pyplot.figure if pyplot else Figure)(
            figsize=(8, 4.8), layout="constrained"
        )
        yield figure
        if path is not None:
            _save(figure, path)


def _save(figure: Figure, path: PathLike) -> None:
    form = PurePath(path).suffix[1:].lower()
    if form not in figure.canvas.get_supported_filetypes():
        raise GpaError(f"Cannot tell an image format from {path}. End it in .png, .svg or .pdf.")
    with replacing(path) as draft:
        figure.savefig(draft, format=form, dpi=120)


def _scores(figure: Figure, fitted: Fitted, given: Axes | None) -> None:
    """The error against each covariate's bandwidth, at the best found for the others."""
    x = fitted.variables.x
    groups = plot_axes.largest(fitted, MOST_DRAWN)
    panels = plot_axes.panels(figure, len(x), given, sharey=True)
    for axis, (axes, variable) in enumerate(zip(panels, x, strict=True)):
        unit, name = per(variable), ""
        if variable.is_time:
            name = " (days)" if variable.is_date else " (seconds)"
        lines = []
        for _, (curve, *_) in groups:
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
        plot_axes.tidy(axes)
    panels[0].set_ylabel("pinball loss" if fitted.quantiles else "held-out RMSE")
    plot_axes.legend(panels[-1], fitted, groups, lines)
