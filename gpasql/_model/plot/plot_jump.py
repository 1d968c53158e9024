"""Draws a jump: the two curves that meet at its cutoff, and the step between them."""

from dataclasses import replace

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpasql._core.variables import Variable
from gpasql._model.fitted import Fitted
from gpasql._model.plot import plot_axes
from gpasql._model.plot.plot_curves import CurvePlot
from gpasql._model.text import words


def jump(
    figure: Figure, fitted: Fitted, simultaneous: bool, scale: str, given: Axes | None
) -> None:
    fan, x = len(fitted.curves), fitted.variables.x[0]
    both = replace(
        fitted,
        variables=replace(fitted.variables, by=(Variable("group"), *fitted.variables.by)),
        keys=(
            pl.Series(np.repeat(fitted.comparison, fan)),
            *(pl.concat([key, key]) for key in fitted.keys),
        ),
        curves=fitted.sides,
        comparison=(),
        is_jump=False,
    )
    axes = given or figure.subplots()
    curves = CurvePlot(both, simultaneous, "linear" if scale == "auto" else scale)
    curves.together(axes)
    axes.set(xlabel=curves.x_label, ylabel=both.estimand)

    ends = fitted.curves[0].low[0], fitted.curves[0].high[0]
    cutoff = np.array([sum(ends) / 2])
    (at,) = plot_axes.places(cutoff, x)
    axes.axvline(at, color="0.35", linewidth=0.8, linestyle=":")
    for number, difference in enumerate(fitted.curves):
        step, se = (difference.values[name][difference.points // 2] for name in ("estimate", "se"))
        (start,) = fitted.sides[fan + number].near(cutoff)
        axes.plot([at, at], [start, start + step], color="k", marker="_", markersize=8, zorder=4)
        axes.annotate(
            f"jump {words.number(step)} (se {words.number(se)})",
            (at, start + step / 2),
            (6, 0),
            textcoords="offset points",
            va="center",
            bbox={"facecolor": "w", "alpha": 0.7, "linewidth": 0, "pad": 1},
        )
    if given is None:
        place = f"{x.label} = {words.place(cutoff[0], *ends, x)}"
        title = f"{fitted.contrast}, at {place}"
        axes.set_title(f"{title}\n{curves.title}", loc="left", fontsize=10)
