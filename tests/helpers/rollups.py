"""The manual's rollup query, and what any database that runs it must show."""

import re

import numpy as np
import polars as pl

import gpasql
from helpers.samples import ROOT, bump

QUERY = re.search(r'QUERY = """\n(.*?)"""', (ROOT / "docs" / "sql.md").read_text("utf-8"), re.S)[1]
DESIGNS = ("uniform", "log-normal", "timestamp")


def assert_fits_as_the_rows_do(design, rolled_up):
    """`rolled_up` runs the query on a frame of x and y, with any times as their seconds."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1.5, 100_000) if design == "log-normal" else rng.random(100_000)
    truth = bump(x / (1 + x) if design == "log-normal" else x)
    rows, mean_x = pl.DataFrame({"x": x, "y": truth + rng.standard_normal(len(x))}), "mean_x"
    if design == "timestamp":
        moment = (1.7e15 + 3e13 * pl.col("x")).cast(pl.Int64).cast(pl.Datetime("us", "UTC"))
        rows, mean_x = rows.with_columns(x=moment), gpasql.SQL("to_timestamp(mean_x)")
    rollup, options = rolled_up(rows), {"bandwidth": "auto", "outside": "nearest"}
    counted = gpasql.fit(rollup, mean_x, "mean_y", counts="n", sd="sd_y", **options)
    errors = [
        np.sqrt(np.mean((model.predict(rows["x"]) - truth) ** 2))
        for model in (counted, gpasql.fit(rows, "x", "y", **options))
    ]
    assert len(rollup) < 6000
    assert counted.rows == 100_000
    assert abs(errors[0] / errors[1] - 1) < 0.03, errors
