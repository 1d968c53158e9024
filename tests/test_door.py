"""Sources and settings that could make a fit silently wrong, hang, or end in a traceback."""

import os
import struct
import subprocess
import sys
from datetime import time, timedelta

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from samples import ROOT, assert_same_model, curve, lookalikes, split

import gpasql
from gpasql import SQL, GpaError, GpaWarning
from gpasql._core import limits

FRAME = curve(600)


@pytest.fixture(scope="module")
def expected():
    return gpasql.fit(FRAME, "x", "y")


def test_a_delta_table_gives_its_live_rows(here):
    rows = FRAME.with_columns(pl.col("g").replace("c", "c d/e"))
    write_deltalake("t", curve(500, seed=1), partition_by=["g"])
    write_deltalake("t", rows[:300], mode="overwrite")
    write_deltalake(
        "t", rows[300:].with_columns(later=pl.lit("new")), mode="append", schema_mode="merge"
    )
    DeltaTable("t").update({"y": "y + 5"}, predicate="x > 0.5")
    live = rows.with_columns(y=pl.col("y") + 5 * (pl.col("x") > 0.5))
    for _ in ("as updated", "compacted"):
        for source in ("t", "t/*/*.parquet", sorted((here / "t").iterdir())):
            assert_same_model(
                gpasql.fit(source, "x", "y", by="g"), gpasql.fit(live, "x", "y", by="g")
            )
        assert gpasql.fit("t", "x", "y", where="later IS NULL").rows == 300
        DeltaTable("t").optimize.compact()


def test_tables_that_cannot_be_honoured_are_refused(here):
    write_deltalake("t", FRAME, configuration={"delta.enableDeletionVectors": "true"})
    with pytest.raises(GpaError, match="deletionVectors"):
        gpasql.fit("t", "x", "y")
    folder = split(FRAME, here / "ice" / "data", 2)
    (here / "ice" / "metadata").mkdir()
    (here / "ice" / "metadata" / "00001-a.metadata.json").write_text("{}")
    with pytest.raises(GpaError, match=r"Iceberg.*LazyFrame"):
        gpasql.fit("ice", "x", "y")
    assert gpasql.fit(sorted(folder.iterdir()), "x", "y").rows == 600


def test_files_that_look_alike_both_count(here):
    first, second = (gpasql.sketch(path, "x", "y") for path in lookalikes(here / "a", here / "b"))
    assert first._inputs[0].split(":")[0] == second._inputs[0].split(":")[0]
    assert (first + second).rows == 600_000


def test_a_version_1_sketch_still_catches_its_repeats():
    folder = ROOT / "tests" / "saved"
    with pytest.raises(GpaError, match="counted twice"):
        gpasql.load(folder / "repeat" / "sketch.parquet") + gpasql.sketch(
            folder / "repeat" / "k=NULL", "x", "y"
        )


def test_durations_have_one_unit(here, run):
    seconds = curve(x=np.arange(1, 401)).with_columns((pl.col("y") * 1000).round() / 1000)
    for unit, part in zip(("ms", "us"), seconds.iter_slices(200), strict=True):
        part.select(
            ((pl.col("x", "y") * 1000).round().cast(pl.Int64).cast(pl.Duration("ms"))).cast(
                pl.Duration(unit)
            )
        ).write_parquet(f"{unit}.parquet")
    plain = gpasql.fit(seconds, "x", "y", bandwidth=30).predict([90, 250])
    model = gpasql.fit(["ms.parquet", "us.parquet"], "x", "y", bandwidth="30s")
    assert (model.bandwidth, model.grid["x"][0]) == (timedelta(seconds=30), timedelta(seconds=1))
    points = pl.DataFrame({"x": [timedelta(seconds=90), timedelta(seconds=250)]})
    assert_predicts(model, points, plain, run, "1m30s")
    assert "y (seconds)" in model.plot().axes[0].get_ylabel()


def test_nanoseconds_are_not_rounded(here):
    frame = FRAME.with_columns(y=pl.lit(350).cast(pl.Duration("ns")))
    for source in (frame, split(frame, here, 1)):
        assert gpasql.fit(source, "x", "y").predict(0.5) == pytest.approx([350e-9])


def test_a_time_of_day(here, run):
    minutes = curve(x=np.arange(360, 1200), mean=np.sqrt)
    split(minutes.with_columns((pl.col("x") * 60e9).cast(pl.Int64).cast(pl.Time)), here / "rows", 2)
    model = gpasql.fit("rows", "x", "y", bandwidth="1h")
    plain = gpasql.fit(minutes, "x", "y", bandwidth=60).predict([570, 900])
    assert_predicts(model, pl.DataFrame({"x": [time(9, 30), time(15)]}), plain, run, "09:30")
    assert "06:00:00" in model.summary()
    assert "12:00:00" in [label.get_text() for label in model.plot().axes[1].get_xticklabels()]


def assert_predicts(model, points, expected, run, first):
    model.save("model.parquet")
    gpasql.predict(model, points, "out.parquet")
    found = [
        gpasql.load("model.parquet").predict(points),
        points.select(pl.col("x").gpa.predict(model))[:, 0],
        pl.read_parquet("out.parquet")["prediction"],
    ]
    for kind in ("udf", "macro"):
        with duckdb.connect() as con:
            model.register(con, kind=kind)
            found.append(con.sql("SELECT gpa_predict(x) FROM points").pl()[:, 0])
    np.testing.assert_allclose(found, [expected] * 5, rtol=1e-9)
    assert float(
        run("predict", "model.parquet", "--at", first).stdout.split(",")[-1]
    ) == pytest.approx(expected[0])
    with pytest.raises(GpaError, match="must be"):
        model.predict(90)


def test_a_column_of_objects_is_not_rounded():
    values = [0.49 if i % 100 == 99 else 0 for i in range(100_000)]
    frame = pd.DataFrame({"x": np.arange(100_000), "y": pd.Series(values, dtype=object)})
    assert gpasql.fit(frame, "x", "y", bandwidth=1e4).predict(5e4) == pytest.approx(
        [0.0049], rel=1e-3
    )


def test_columns_that_are_not_used_never_matter(here, expected):
    frame = FRAME.to_pandas().assign(
        cut=pd.cut(FRAME["w"].to_numpy(), 3), period=pd.Period("2024-01"), odd=object()
    )
    FRAME.with_columns(wide=pl.lit(1, pl.Int128)).write_parquet("rows.parquet")
    for source in (frame, frame.set_index("x"), "rows.parquet"):
        assert_same_model(gpasql.fit(source, "x", "y", where="w > 0"), expected)
    half = FRAME.cast({"x": pl.Float16})
    for source in (half, half.to_pandas(), split(half, here / "half", 1)):
        assert_same_model(
            gpasql.fit(source, "x", "y"), gpasql.fit(half.cast({"x": pl.Float64}), "x", "y")
        )
    with pytest.raises(GpaError, match="Its columns are: y, x, w, g"):
        gpasql.fit(FRAME, "z", "y")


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


def zoned():
    hours = pl.datetime(2024, 1, 1, time_zone="UTC") + pl.duration(hours=pl.int_range(600))
    return FRAME.with_columns(
        t=hours.dt.convert_time_zone("America/New_York"), k=pl.col("g").replace("b", "A")
    )


def test_expressions_see_utc_and_say_so(here):
    frame = zoned().with_columns(y=pl.col("t").dt.hour())
    for source in (frame, split(frame, here, 1)):
        with pytest.warns(GpaWarning, match="AT TIME ZONE 'America/New_York'"):
            assert gpasql.fit(source, SQL("hour(t)"), "y", bandwidth=0.6).predict(
                12
            ) == pytest.approx([7])
        local = gpasql.fit(
            source, SQL("hour(t AT TIME ZONE 'America/New_York')"), "y", bandwidth=0.6
        )
        assert local.predict(12) == pytest.approx([12])


@pytest.mark.parametrize(
    "setting", ["TimeZone = 'Asia/Tokyo'", "default_collation = 'nocase'", "default_order = 'desc'"]
)
def test_the_callers_settings_change_nothing(setting):
    frame = zoned().with_columns(pl.col("t").dt.convert_time_zone("UTC"))
    fits = [
        {"x": SQL("hour(t)"), "by": "k"},
        {"x": "x", "bandwidth": "pilot", "pilot_size": 200},
        {"x": "x", "where": "k = 'a'"},
    ]
    with duckdb.connect() as con:
        con.execute(f"CREATE TABLE rows AS FROM frame; SET {setting}")
        before = con.sql("FROM duckdb_settings()").pl().rows()
        for options in fits:
            assert_same_model(
                gpasql.fit("rows", y="y", connection=con, **options),
                gpasql.fit(frame, y="y", **options),
            )
        assert con.sql("FROM duckdb_settings()").pl().rows() == before
        model = gpasql.fit(con.table("rows"), "x", "y", by="k")
        model.register(con, kind="macro")
        found = con.sql(
            "SELECT gpa_predict(0.5, 'a'), gpa_predict(0.5, 'A'), gpa_predict(0.5, 'C')"
        ).pl()
        np.testing.assert_allclose(
            found.to_numpy()[0],
            gpasql.fit(frame, "x", "y", by="k").predict([0.5] * 3, ["a", "A", "C"]),
        )


def test_an_unquoted_glob_passes_over_bookkeeping(here, expected):
    split(FRAME, here / "t", 2)
    split(FRAME, here / "t" / "_temporary", 1)
    (here / "t" / "_SUCCESS").touch()
    assert_same_model(gpasql.fit(sorted((here / "t").iterdir()), "x", "y"), expected)
    assert gpasql.fit("t/_temporary", "x", "y").rows == 600


def test_one_flipped_bit_in_a_footer(here, expected):
    expected.save("model.parquet")
    data = (here / "model.parquet").read_bytes()
    (here / "model.parquet").write_bytes(data.replace(b'"rows": 600', b'"rows": 700'))
    with pytest.raises(GpaError, match="damaged"):
        gpasql.load("model.parquet")


def test_a_lazy_frame_is_read_in_batches(expected):
    sizes = []
    seen = pl.col("y").map_batches(
        lambda own: sizes.append(len(own)) or own, pl.Float64, is_elementwise=True
    )
    assert gpasql.fit(curve(1_000_000).lazy().with_columns(seen), "x", "y").rows == 1_000_000
    assert max(sizes) < 1_000_000
    with pytest.raises(GpaError, match=r"Cannot read the frame.*conversion"):
        gpasql.fit(FRAME.lazy().with_columns(y=pl.col("g").cast(pl.Float64)), "x", "y")


def python(code):
    done = subprocess.run(
        [sys.executable, "-c", f"import gpasql\n{code}"],
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )
    return done.stdout, done.stderr


def test_ctrl_c_is_an_interrupt(here):
    split(FRAME, here, 1)
    printed, _ = python("""
import os, signal, threading
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    gpasql.fit('.', 'x', 'y', where='(SELECT max(hash(range)) FROM range(2000000000)) > 0')
except KeyboardInterrupt:
    print('interrupted')""")
    assert printed == "interrupted\n"


def test_a_fork_is_refused(here):
    split(FRAME, here, 1)
    printed, _ = python("""
import os
gpasql.fit('.', 'x', 'y')
if os.fork():
    os.wait()
else:
    try:
        gpasql.fit('.', 'x', 'y')
    except gpasql.GpaError as error:
        print(error, flush=True)
    os._exit(0)""")
    assert "spawn" in printed


def test_any_value_goes_into_a_pipe(run, expected):
    expected.save("model.parquet")
    query = "SELECT INTERVAL 1 DAY, union_value(a := 2), TIMESTAMP 'infinity', "
    query += "TIMESTAMP '2024-01-02', 0.5e0, [1]"
    assert (
        run("sql", "model.parquet", query).stdout.splitlines()[-1]
        == "1 day,2,infinity,2024-01-02T00:00:00.000000,0.5,[1]"
    )


def test_names_that_the_terminal_or_duckdb_cannot_spell(here, scripts):
    FRAME.rename({"x": "Δ"}).write_parquet("rows.parquet")
    FRAME.rename({"x": "Δ"}).write_csv("rows.csv")
    for form in ("parquet", "csv"):
        name = os.fsdecode(b"caf\xe9." + form.encode())
        (here / f"rows.{form}").rename(name)
        command = [scripts / "gpasql", "fit", name, "--x", "Δ", "--y", "y", "--show-sql"]
        done = subprocess.run(
            command,
            env={**os.environ, "PYTHONIOENCODING": "cp1252"},
            capture_output=True,
            check=False,
        )
        assert (done.returncode, done.stderr) == (0, b"")
        assert b"600 used" in done.stdout


def test_a_dask_dataframe_gets_the_way_in():
    frames = pytest.importorskip("dask.dataframe")
    with pytest.raises(GpaError, match="client="):
        gpasql.fit(frames.from_pandas(FRAME.to_pandas(), npartitions=2), "x", "y")


@pytest.mark.parametrize("kind", ["udf", "macro"])
def test_registering_again_after_a_rollback(expected, kind):
    with duckdb.connect() as con:
        con.execute("BEGIN")
        expected.register(con, kind=kind)
        con.execute("ROLLBACK")
        expected.register(con, kind=kind)
        assert con.sql("SELECT gpa_predict(0.5)").fetchall() == [(expected.predict(0.5)[0],)]


def test_too_many_partitions_for_oneshot(here, monkeypatch):
    monkeypatch.setattr(limits, "GROUPS", 3)
    with pytest.raises(GpaError, match="4 partitions"):
        gpasql.fit(split(FRAME, here, 4), "x", "y", bandwidth="oneshot")


def test_the_stated_range_of_bandwidths_is_the_real_one():
    assert "about 1,000,000 bandwidths" in (ROOT / "docs" / "files.md").read_text(
        encoding="utf-8"
    ).replace("\n", " ")
    ends = pa.table({"x": [0.0, 1.0], "y": [0, 1]})
    assert gpasql.fit(ends, "x", "y", bandwidth=1 / 999_000).rows == 2
    with pytest.raises(GpaError, match="the limit is"):
        gpasql.fit(ends, "x", "y", bandwidth=1 / 1_001_000)
