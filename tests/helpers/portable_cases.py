"""Models of every kind, and rows at which any database must score them as NumPy does."""

import itertools
import warnings
from functools import cache

import numpy as np
import polars as pl

import gpasql
from helpers.samples import bump

TEXTS = ["it's", "back\\", "${a} --"]


def _rows():
    rng = np.random.default_rng(0)
    u, g, noise = rng.random(3000), rng.integers(3, size=3000), rng.standard_normal(3000)
    columns = {
        "x": u,
        "gappy": u + (u > 0.5),
        "skewed": np.where(rng.random(3000) < 0.2, 1.5, np.exp(5 * u)),
        "t": np.round(1.7e9 + 3e6 * u),
        "g": np.take(TEXTS, g),
        "k": pl.Series(g).replace(2, None),
        "flag": g > 0,
        "y": bump(u) + g * u + noise / 3,
    }
    rows = pl.DataFrame(columns)
    return rows.with_columns(y=pl.col("y") + 2 * (pl.col("skewed") == 1.5), event=pl.col("y") > 1)


def with_times(rows):
    return rows.with_columns(t=(pl.col("t") * 1e6).cast(pl.Int64).cast(pl.Datetime("us")))


ROWS = _rows()
#: With missing values, unseen groups and places beyond the range. t is in seconds.
POINTS = pl.concat(
    [
        ROWS[:150],
        ROWS[:40].with_columns(pl.col("x", "gappy", "skewed") * 2 - 0.5, pl.col("t") + 2e6),
        ROWS[:3].with_columns(g=pl.lit("unseen"), k=9),
        ROWS.filter(pl.col("t").is_in([ROWS["t"].min(), ROWS["t"].max()])),
        ROWS.clear(1),
    ],
    how="vertical_relaxed",
).with_columns(quantile=0.9, n=pl.int_range(pl.len()))
CURVES = {
    "gap": ("gappy", "y", {"bandwidth": 0.05, "order": 3}),
    "even order": ("x", "y", {"bandwidth": 0.1, "order": 2, "by": ["k", "flag"]}),
    "mass": ("skewed", "y", {"bandwidth": "auto", "by": "g"}),
    "rate": ("t", "event", {"bandwidth": "auto"}),
    "cycle": ("t", "y", {"bandwidth": "auto", "period": "7d"}),
    "quantiles": ("x", "y", {"bandwidth": 0.2, "quantile": [0.5, 0.9]}),
}
SUMS = {
    "sum": (["skewed", "g", "t"], "y", {"linear": "x", "period": {"t": "7d"}}),
    "logit": (["skewed", "flag"], "event", {"linear": "t", "by": "flag", "link": "logit"}),
}
#: Each model goes on as a line, and has one other rule for what lies outside.
CASES = [
    *((name, "linear") for name in [*CURVES, *SUMS]),
    *zip([*CURVES, *SUMS], itertools.cycle(["nearest", "zero", "null"])),
]


@cache
def case(name, outside):
    """A model, and what it gives at `POINTS`."""
    fit, (x, y, options) = (
        (gpasql.fit, CURVES[name]) if name in CURVES else (gpasql.additive, SUMS[name])
    )
    with warnings.catch_warnings(action="ignore", category=gpasql.GpaWarning):
        model = fit(with_times(ROWS), x, y, outside=outside, **options)
    points = with_times(POINTS)
    if name in SUMS:
        return model, model.predict(points)
    by = options.get("by", "quantile" if "quantile" in options else None)
    return model, model.predict(points[x], by and points.select(by))


def assert_scores_as_numpy(name, outside, selected):
    """`selected` gives an expression's values in a table of `POINTS`, in order of n."""
    model, expected = case(name, outside)
    found = np.array(selected(model.to_sql(portable=True)), np.float64)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
