"""What the figures show."""

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import gpasql
from helpers.samples import FLIGHTS, curve, surface


def test_the_plot_shows_the_grid(delay, here):
    top, bottom = delay.plot("delay.png").axes
    np.testing.assert_array_equal(top.lines[0].get_xydata(), delay.grid[["x", "estimate"]])
    assert (bottom.get_xlabel(), top.get_ylabel()) == ("dep_hour", "arr_delay")
    assert (here / "delay.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(
        delay.plot(kind="cv").axes[0].lines[0].get_ydata() ** 2, delay.cv["mse"]
    )


def test_labels_are_text_and_dates_are_dates(here):
    frame = curve().with_columns(pl.col("g").replace({"a": r"$\bad{$", "b": "_b"}))
    legend = gpasql.fit(frame, "x", "y", by="g").plot("groups.svg").axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [r"$\bad{$", "_b", "c"]
    figure = gpasql.fit(FLIGHTS, "time_hour", "arr_delay", bandwidth="7d").plot("dates.pdf")
    assert "Jul" in [label.get_text() for label in figure.axes[1].get_xticklabels()]


def test_heat_maps(here):
    model = gpasql.fit(surface(), ["a", "b"], "y", bandwidth=0.2, grid=[4, 6])
    drawn = model.plot("map.png").axes[0].collections[0].get_array()
    np.testing.assert_array_equal(drawn.T.ravel(), model.grid["estimate"])
    sliced = gpasql.fit(surface(dims=3), ["a", "b", "c"], "y", by="g", bandwidth=0.5).plot()
    assert sliced.axes[1].get_title("left").startswith("b: c = 0.")
    with pytest.raises(gpasql.GpaError, match="no CV curve"):
        model.plot(kind="cv")


def test_groups_of_quantiles_get_a_panel_each_with_labelled_ends():
    figure = gpasql.fit(curve(), "x", "y", by="g", quantile=[0.1, 0.9], bandwidth="auto").plot()
    assert [axes.get_title("left") for axes in figure.axes] == ["g = a", "g = b", "g = c"]
    assert [text.get_text() for text in figure.axes[1].texts] == ["0.1", "0.9"]


@pytest.mark.parametrize("bandwidth", ["auto", "cv"])
def test_the_strip_of_rows_respects_whole_numbers(bandwidth):
    model = gpasql.fit(curve(x=np.arange(6300) % 63, mean=np.sqrt), "x", "y", bandwidth=bandwidth)
    heights = model.plot().axes[1].collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(heights[heights > 0], 100)


def test_the_caller_chooses_the_scale_and_the_axes():
    x = np.random.default_rng(0).lognormal(0, 2, 2000)
    model = gpasql.fit(curve(x=x, mean=np.log), "x", "y", bandwidth="auto")
    assert model.plot().axes[1].get_xlabel() == "x (log-like scale)"
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert model.plot(ax=right, scale="linear") is figure
    assert (right.get_xlabel(), right.get_xscale(), len(left.lines)) == ("x", "linear", 0)
    with pytest.raises(gpasql.GpaError, match="above 0"):
        gpasql.fit(curve(x=x - 1), "x", "y").plot(scale="log")


def test_a_surface_shows_its_rows_contours_and_a_chosen_slice():
    model = gpasql.fit(surface(dims=3), ["a", "b", "c"], "y", bandwidth=0.4, grid=8)
    (mesh, contours, dots), a, b = (
        model.plot(at={"c": 0.3}).axes[0].collections,
        *model.grid[0, :2].row(0),
    )
    assert mesh.get_array()[0, 0] == pytest.approx(model.predict([a, b, 0.3])[0])
    assert len(contours.levels) > 3
    assert len(dots.get_offsets()) > 1000
    with pytest.raises(gpasql.GpaError, match="runs from"):
        model.plot(at={"c": 7})
