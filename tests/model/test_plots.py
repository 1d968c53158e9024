"""What the figures show."""

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import gpasql
from helpers import additive_rows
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


def test_additive_panels_show_ratios_whole_labels_and_the_declared_order():
    days = ["Mon", "Fri", "Sat, which is the day of the market"]
    frame = additive_rows.rows("logit").with_columns(
        day=pl.col("user").mod(3).replace_strict(range(3), days, return_dtype=pl.Enum(days))
    )
    strong, levels, weak = gpasql.additive(frame, ["a", "day", "w"], "y", link="logit").plot().axes
    shown = [" ".join(label.get_text().split()) for label in levels.get_yticklabels()]
    assert shown == days
    ratios = [float(label.get_text()) for label in strong.get_yticklabels()]
    np.testing.assert_allclose(np.log(ratios), strong.get_yticks())
    assert np.ptp(weak.get_ylim()) < 0.7 * np.ptp(strong.get_ylim())


def test_a_level_with_no_known_error_is_marked():
    frame = additive_rows.rows().with_columns(
        g=pl.when(pl.col("user") == 0).then(pl.lit("rare")).otherwise("g")
    )
    (axes,) = gpasql.additive(frame, "g", "y", cluster="user").plot().axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["error unknown"]


def test_one_far_row_does_not_take_the_axis():
    x = np.append(np.random.default_rng(0).random(3000) * 40, 1048)
    axes = gpasql.fit(curve(x=x, mean=np.sqrt), "x", "y", bandwidth="auto").plot().axes[1]
    assert axes.get_xlim()[1] < 100
    assert "out to 1,048 not shown" in axes.get_xlabel()


def test_ticks_below_one_are_plain_numbers():
    x = np.random.default_rng(0).lognormal(0, 2, 2000)
    axes = gpasql.fit(curve(x=x, mean=np.log), "x", "y", bandwidth="auto").plot().axes[1]
    ticks = [float(label.get_text().replace(",", "")) for label in axes.get_xticklabels()]
    np.testing.assert_allclose(ticks, axes.get_xticks())
    assert min(tick for tick in ticks if tick) < 1


def test_a_jump_shows_both_curves_and_the_step(here):
    frame = curve(4000, mean=lambda x: x + 2 * (x >= 0.5)).with_columns(side=pl.col("x") >= 0.5)
    gpasql.fit(frame, "x", "y", by="side", bandwidth="auto").compare(True, False).save("j.parquet")
    (axes,) = gpasql.load("j.parquet").plot().axes
    assert axes.get_xlim()[0] < 0.05 < 0.95 < axes.get_xlim()[1]
    assert float(axes.texts[-1].get_text().split()[1]) == pytest.approx(2, abs=0.4)


def test_a_slice_of_a_surface_is_a_curve():
    model = gpasql.fit(surface(), ["a", "b"], "y", bandwidth=0.2)
    a, drawn = model.plot(at={"b": 0.33}).axes[0].lines[0].get_xydata().T
    np.testing.assert_allclose(drawn, model.predict(np.column_stack([a, 0 * a + 0.33])), atol=1e-9)
