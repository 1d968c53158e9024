"""Filters and footers never lose a row."""

import struct

import duckdb
import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest

import gpasql
from gpasql import GpaError
from helpers.samples import curve, split

FRAME = curve(600)


@pytest.mark.parametrize("bandwidth", [4, "cv", "auto"])
@pytest.mark.parametrize("borrowed", [False, True])
def test_a_wrong_footer_is_not_believed(here, bandwidth, borrowed):
    frame = curve(x=np.arange(40_000) % 100 + 1, mean=np.sqrt).select(
        pl.col("x").cast(pl.Int64), "y"
    )
    pq.write_table(frame.to_arrow(), "rows.parquet")
    data = (here / "rows.parquet").read_bytes()
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    (here / "rows.parquet").write_bytes(
        data[:start] + data[start:].replace(struct.pack("<q", 1), struct.pack("<q", 9))
    )
    assert pq.read_metadata("rows.parquet").row_group(0).column(0).statistics.min == 9
    model = gpasql.fit(
        "rows.parquet",
        "x",
        "y",
        bandwidth=bandwidth,
        connection=duckdb.connect() if borrowed else None,
    )
    assert model.predict([1, 50]) == pytest.approx(
        gpasql.fit(frame, "x", "y", bandwidth=bandwidth).predict([1, 50])
    )


def test_nan_in_a_filter(here):
    frame = FRAME.with_columns(z=pl.when(pl.col("w") > 2).then(np.nan).otherwise("w"))
    pq.write_table(frame.to_arrow(), "rows.parquet")
    assert (
        gpasql.fit("rows.parquet", "x", "y", where="z > 5").rows
        == gpasql.fit(frame, "x", "y", where="z > 5").rows
        == (FRAME["w"] > 2).sum()
    )


def test_files_that_a_filter_rules_out_are_not_read(here):
    for month in (1, 2):
        split(FRAME, here / f"month={month}", 1)
    bad = here / "month=2" / "part-00.parquet"
    bad.write_bytes(b"PAR1" + bytes(200) + bad.read_bytes()[204:])
    assert gpasql.fit(".", "x", "y", where="x BETWEEN 0 AND 1 AND month < 2").rows == 600
    with pytest.raises(GpaError, match="month=2"):
        gpasql.fit(".", "x", "y", where="month < 2 OR x > 0.5")


@pytest.mark.parametrize("name", ["user", "current_date"])
def test_a_column_named_like_a_function_prunes_no_file(here, name):
    rows = FRAME.with_columns(pl.Series(name, ["bob", "eve"] * 300))
    rows.write_parquet("t", partition_by="g", mkdir=True)
    for key in "abc":  # the key is in the folder's name alone
        (path,) = (here / "t" / f"g={key}").iterdir()
        pl.read_parquet(path, hive_partitioning=False).drop("g").write_parquet(path)
    where = f"{name} IS NULL OR {name}::VARCHAR = 'bob'"
    assert gpasql.fit("t", "x", "y", by="g", where=where).rows == 300


@pytest.mark.parametrize(
    ("setup", "where"),
    [
        ("SET VARIABLE since = 2020", "year >= getvariable('since')"),
        ("CREATE MACRO abs(n) AS 2020", "abs(year) = 2020"),
        ("SET threads = 1", "year > 2018 + current_setting('threads')"),
    ],
)
def test_a_filter_that_reads_the_session_prunes_no_file(here, setup, where):
    for year in range(2020, 2024):
        split(FRAME, here / f"year={year}", 1)
    con = duckdb.connect().execute(setup)
    assert gpasql.fit(".", "x", "y", where=where, connection=con).rows == 2400
