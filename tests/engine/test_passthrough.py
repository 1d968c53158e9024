"""`predict` gives its input back, cell for cell and type for type."""

import csv
import io
import uuid
from datetime import datetime, timedelta
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpasql
from helpers.samples import curve

MODEL = gpasql.fit(curve(), "x", "y", bandwidth=0.2)
LOOKALIKES = [
    "+14155550123",
    "1.10",
    "12E3",
    "192.168.100.200",
    "9007199254740993",
    "007",
    "03/14/2024",
    "2024-03-10T23:30:00-05:00",
    "NA",
    "1,5",
    "TRUE",
    " a ",
    "",
]
CELLS = st.sampled_from(LOOKALIKES) | st.text(st.sampled_from("ab1.,;\t\"' é\n"), max_size=5)
WHOLE = st.integers(-(2**62), 2**62)
COLUMNS = [
    (pa.int8(), st.integers(-128, 127)),
    (pa.uint64(), st.integers(0, 2**64 - 1)),
    (pa.float16(), st.floats(width=16, allow_nan=False).map(np.float16)),
    (pa.float32(), st.floats(width=32, allow_nan=False)),
    (pa.duration("ms"), st.integers(-(10**12), 10**12)),
    (pa.duration("ns"), WHOLE),
    (pa.timestamp("ns"), WHOLE),
    (pa.timestamp("us", "America/New_York"), st.integers(0, 2**50)),
    (pa.time32("ms"), st.integers(0, 10**7)),
    (pa.decimal256(60, 10), st.integers(-(10**27), 10**27).map(Decimal)),
    (pa.dictionary(pa.int32(), pa.string()), st.sampled_from(["b", "a"])),
    (pa.uuid(), st.uuids().map(lambda value: value.bytes)),
    (pa.large_string(), CELLS),
    (pa.binary(), st.binary(max_size=4)),
    (pa.list_(pa.duration("s")), st.lists(st.integers(0, 99), max_size=2)),
    (pa.struct({"a": pa.int16()}), st.fixed_dictionaries({"a": st.integers(0, 9)})),
]


@given(
    rows=st.lists(
        st.tuples(st.sampled_from(["0.50", "1e-1", ".25", "7"]), CELLS, CELLS),
        min_size=1,
        max_size=8,
    ),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_csv(tmp_path_factory, rows, separator, quoting, ending):
    path = tmp_path_factory.mktemp("text") / "rows.csv"
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(
            [("x", "a", "b"), *rows]
        )
    output = io.BytesIO()
    gpasql.predict(MODEL, path, output)
    _, *written = csv.reader(io.StringIO(output.getvalue().decode(), newline=""))
    assert [tuple(row[:-1]) for row in written] == rows
    np.testing.assert_array_equal(
        [float(row[-1] or "nan") for row in written], MODEL.predict([float(row[0]) for row in rows])
    )


@given(data=st.data(), rows=st.integers(0, 6), kinds=st.lists(st.sampled_from(COLUMNS), max_size=5))
def test_parquet(tmp_path_factory, data, rows, kinds):
    folder = tmp_path_factory.mktemp("typed")
    columns = {
        f"c{i}": pa.array(
            data.draw(st.lists(values | st.none(), min_size=rows, max_size=rows)), kind
        )
        for i, (kind, values) in enumerate(kinds)
    }
    pq.write_table(
        pa.table({**columns, "x": np.linspace(0.1, 0.9, rows, dtype=np.float32)}),
        folder / "in.parquet",
    )
    gpasql.predict(MODEL, folder / "in.parquet", folder / "out.parquet")
    assert (
        pq.read_table(folder / "out.parquet")
        .drop_columns("prediction")
        .equals(pq.read_table(folder / "in.parquet"))
    )


@pytest.mark.parametrize("form", ["polars", "lazy", "arrow", "pandas"])
def test_frames(here, form):
    frame = pl.DataFrame(
        {
            "x": [0.2, 0.4],
            "wait": [timedelta(seconds=1), None],
            "kind": pl.Series(["b", "a"], dtype=pl.Categorical),
        }
    )
    source = {
        "polars": frame,
        "lazy": frame.lazy(),
        "arrow": frame.to_arrow(),
        "pandas": frame.to_pandas(),
    }[form]
    gpasql.predict(MODEL, source, "out.parquet")
    written = pl.read_parquet("out.parquet").drop("prediction")
    assert (written.schema, written.rows()) == (frame.schema, frame.rows())


def test_types_that_csv_lacks_become_text(here):
    table = pa.table(
        {
            "x": [0.5],
            "wait": [timedelta(seconds=90)],
            "id": pa.array([uuid.UUID(int=1).bytes], pa.uuid()),
            "tags": [[1, 2]],
        }
    )
    pq.write_table(table, "in.parquet")
    gpasql.predict(MODEL, "in.parquet", "out.csv")
    assert pd.read_csv("out.csv").iloc[0, 1:4].to_list() == [
        "00:01:30",
        str(uuid.UUID(int=1)),
        "[1, 2]",
    ]


def test_a_wide_file(here):
    frame = pl.DataFrame({"x": ["0.5"], **{f"c{i}": [f"{i}.10"] for i in range(2000)}})
    frame.write_csv("wide.csv")
    gpasql.predict(MODEL, "wide.csv", "out.parquet")
    assert pl.read_parquet("out.parquet")[:, 1:-1].equals(frame[:, 1:])


FRAME = curve(600)


def test_an_int96_timestamp_is_unchanged(here):
    ends = pa.array([datetime(9999, 12, 31), datetime(1500, 1, 1, 0, 0, 0, 1)] * 300)
    table = FRAME.to_arrow().append_column("end", ends)
    pq.write_table(table, "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    gpasql.predict(gpasql.fit(FRAME, "x", "y"), "a.parquet", "out.parquet")
    assert pq.read_table("out.parquet")["end"].combine_chunks() == ends


def test_an_infinite_time_is_written_to_csv(here):
    times = "(VALUES ('infinity'), ('-infinity'), ('2024-01-02')) AS v(t)"
    columns = "0.5::DOUBLE AS x, t::TIMESTAMP AS t, t::DATE AS d, t::TIMESTAMPTZ AS z"
    duckdb.sql(f"COPY (SELECT {columns} FROM {times}) TO 'a.parquet'")
    gpasql.predict(gpasql.fit(FRAME, "x", "y"), "a.parquet", "out.csv")
    written = pl.read_csv("out.csv", infer_schema=False)
    for name in "tdz":
        assert written[name].str.head(10).to_list() == ["infinity", "-infinity", "2024-01-02"]
