"""Options that cannot work, and limits, are refused with the reason."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import gpasql
from gpasql import GpaError
from gpasql._core import limits
from helpers.samples import ROOT, curve, split, surface

FRAME = surface(200, dims=4)
REFUSALS = [
    *(({"bandwidth": h}, "greater than 0") for h in (0, -1, float("nan"), float("inf"), "0d")),
    ({"bandwidth": "adaptiv"}, "Did you mean 'adaptive'"),
    ({"bandwidth": True}, "Cannot read bandwidth"),
    ({"bandwidth": [0.1, 0.2]}, "2 values for 1"),
    ({"bandwidth": 1e-12}, "the limit is"),
    ({"bandwidth": 1e-320, "grid": 10}, "the limit is"),
    ({"kernel": "gausian"}, "Did you mean 'gaussian'"),
    ({"degree": 4}, "from 0 to 3"),
    ({"derivative": 3}, "from 0 to 2"),
    ({"x": ["a", "b"], "degree": 2}, "one covariate"),
    ({"x": ["a", "b"], "derivative": 1}, "one covariate"),
    ({"order": 2, "derivative": 1}, "cannot hold a slope"),
    ({"bandwidth": "auto", "kernel": "gaussian"}, "its own kernel"),
    *(({"quantile": q}, "between 0 and 1") for q in (0, 1.0, 99, [], "0.5", [0.5, float("nan")])),
    ({"quantile": 0.5, "controls": "b"}, "cannot go with controls"),
    ({"quantile": 0.5, "derivative": 1}, "cannot go with derivative"),
    ({"quantile": 0.5, "degree": 2}, "degree 0 or 1"),
    ({"quantile": 0.5, "order": 3}, "negative weights"),
    ({"controls": "a"}, "same column"),
    ({"controls": "b", "bandwidth": "pilot"}, "cannot serve controls"),
    ({"cluster": "g", "bandwidth": "adaptive"}, "cannot serve cluster"),
    ({"cluster": "g", "x": ["a", "b"]}, "for one covariate"),
    ({"order": 5}, "from 1 to 4"),
    ({"grid": 0}, "at least 1"),
    ({"grid": 2.5}, "whole number"),
    ({"grid": 10**9}, "the limit is 4,000,000"),
    ({"grid": 3_000_000, "bandwidth": 0.5}, "the limit is"),
    ({"grid": 2, "order": 3}, "at least 3 intervals"),
    ({"bounds": (1, 0)}, "low below high"),
    ({"bounds": (0, np.inf)}, "finite"),
    ({"bounds": 5}, r"\(low, high\)"),
    ({"bounds": (50, 60)}, "no row within the bounds"),
    ({"bounds": (50, 60), "bandwidth": 0.1}, "no row within the bounds"),
    ({"outside": "cubic"}, "Choose from"),
    ({"pilot_size": 100}, "applies to bandwidth='pilot'"),
    ({"seed": -1}, "seed must be"),
    ({"order": 3, "kernel": "epanechnikov"}, "order above 3"),
    ({"order": "auto", "kernel": "gaussian"}, "picks the kernel"),
    ({"order": 2, "degree": 1}, "cannot hold a slope"),
    ({"bandwidth": "pilot", "by": "g"}, "each group"),
    ({"where": "a + 1"}, "must be a condition"),
    ({"where": "a > 5"}, "no usable row"),
    ({"where": "a > 5", "by": "g"}, "no usable row"),
    ({"x": []}, "at least one"),
    ({"x": ["a", "a"]}, "twice"),
    ({"x": pl.col("a")}, "column name"),
    ({"x": "g"}, "needs numbers or dates"),
    ({"x": [*"abcd", "w"]}, "the limit is 4"),
    ({"x": ["a", "b"], "order": 2}, "order=1"),
    ({"x": ["a", "b"], "bandwidth": "adaptive"}, "one covariate"),
    ({"x": [*"abcd"], "grid": 100}, "grid points; the limit is"),
    ({"x": [*"abcd"], "grid": 40}, "moments; the limit is"),
    ({"x": [*"abc"], "bandwidth": 0.001}, "the limit is"),
    ({"connection": "db.duckdb"}, "DuckDB connection"),
    ({"client": "tcp://127.0.0.1:1"}, "reads Parquet files"),
]


@pytest.mark.parametrize(("options", "message"), REFUSALS)
def test_refusals(options, message):
    with pytest.raises(GpaError, match=message):
        gpasql.fit(FRAME, **{"x": "a", "y": "y", **options})


@pytest.mark.parametrize("groups", [26_000, 500_000])
def test_too_many_groups(groups):
    frame = pl.DataFrame({"id": np.arange(groups), "x": 0.5, "y": 1.0})
    with pytest.raises(GpaError, match="groups; the limit is 25,000"):
        gpasql.fit(frame, "x", "y", by="id")


def test_too_many_partitions_for_oneshot(here, monkeypatch):
    monkeypatch.setattr(limits, "GROUPS", 3)
    with pytest.raises(GpaError, match="4 partitions"):
        gpasql.fit(split(curve(600), here, 4), "x", "y", bandwidth="oneshot")


def test_the_stated_range_of_bandwidths_is_the_real_one():
    assert "about 1,000,000 bandwidths" in (ROOT / "docs" / "files.md").read_text(
        encoding="utf-8"
    ).replace("\n", " ")
    ends = pa.table({"x": [0.0, 1.0], "y": [0, 1]})
    assert gpasql.fit(ends, "x", "y", bandwidth=1 / 999_000).rows == 2
    with pytest.raises(GpaError, match="the limit is"):
        gpasql.fit(ends, "x", "y", bandwidth=1 / 1_001_000)
