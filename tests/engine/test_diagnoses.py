"""A failure names its real cause, in the user's own terms."""

import duckdb
import polars as pl
import pytest

import gpasql
from gpasql import SQL, GpaError
from helpers.samples import curve

FRAME = curve(600).with_columns(blank=pl.lit(None, pl.Float64), t=pl.int_range(600).cast(pl.Date))


@pytest.mark.parametrize(
    "fit",
    [
        lambda **on: gpasql.fit(x="moving", y="y", **on),
        lambda **on: gpasql.fit(x="moving", y="y", bandwidth="auto", **on),
        lambda **on: gpasql.fit(x="x", y="y", by="label", **on),
        lambda **on: gpasql.fit(x="x", y="y", controls="label", **on),
        lambda **on: gpasql.additive(x="moving", y="y", **on),
        lambda **on: gpasql.additive(x=["x", "label"], y="y", **on),
    ],
)
def test_a_source_that_changes_between_scans(fit):
    con = duckdb.connect().execute(
        "CREATE VIEW v AS SELECT i / 100 AS x, sin(i) AS y, epoch_us(now()) + x AS moving, "
        "(epoch_us(now()) + i % 3)::VARCHAR AS label FROM range(40000) r(i)"
    )
    with pytest.raises(GpaError, match=r"read again.*Cache it"):
        fit(source="v", connection=con)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: gpasql.fit(FRAME, ["x", "blank"], "y"),
        lambda: gpasql.fit(FRAME, "x", "y", controls=["w", "blank"], weights="w"),
        lambda: gpasql.fit(FRAME, "x", "y", cluster="blank"),
        lambda: gpasql.additive(FRAME, ["x", "blank", "g"], "y"),
    ],
)
def test_a_column_with_no_value_is_named(fit):
    with pytest.raises(GpaError, match="no usable row: 'blank' is missing"):
        fit()


def test_an_additive_x_is_not_called_a_control(here):
    text = pl.when(pl.int_range(600) == 7).then(pl.lit("oops")).otherwise(pl.col("x").cast(str))
    FRAME.with_columns(x=text).write_csv("rows.csv")
    with pytest.raises(GpaError, match=r"Line 9 .* the covariate 'x'"):
        gpasql.additive("rows.csv", "x", "y")


def test_groups_that_share_no_level_cannot_be_compared():
    frame = FRAME.with_columns(shop=pl.col("g") + (pl.col("w") > 2).cast(str))
    with pytest.raises(GpaError, match="share no level of 'shop'") as caught:
        gpasql.fit(frame, "x", "y", by="g", controls="shop").compare("a", "b")
    assert "earlier" not in str(caught.value)


def test_a_trend_and_a_season_of_one_date():
    with pytest.raises(GpaError, match=r'x=\["t", SQL\("\(t\)"\)\]'):
        gpasql.additive(FRAME, ["t", "t"], "y")
    model = gpasql.additive(FRAME, ["t", SQL("(t)")], "y", period={SQL("(t)"): "1y"})
    assert model.terms["(t)"].to_dict()["period"] == 365.2425 * 86400


def test_a_summary_says_that_a_day_is_in_utc():
    hours = (pl.int_range(600) * 3600e6).cast(pl.Int64).cast(pl.Datetime("us", "America/New_York"))
    summary = gpasql.fit(FRAME.with_columns(t=hours), "t", "y", period="1d").summary()
    assert 'in UTC. For local time, give x as an expression such as "t" AT TIME ZONE' in summary
