"""Addresses, tables and text files from which rows or files could go missing unnoticed."""

import json
import threading
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from samples import assert_same_model, curve
from threadpoolctl import ThreadpoolController

import gpasql
from gpasql import SQL, GpaError, GpaWarning
from gpasql._core import threads

FRAME = curve(600)


def test_a_file_url_is_the_file(here, run):
    path = here / "a b.parquet"
    FRAME.write_parquet(path)
    for url in (path.as_uri(), f"file://{path}", f"FILE://localhost{path}", f"file:{path}"):
        assert gpasql.fit([path, url], "x", "y").rows == 600
        run("fit", path, "--x", "x", "--y", "y", "-o", url, fails="is an input")
        run("fit", url, "--x", "x", "--y", "y", "-o", path, fails="is an input")
    gpasql.fit(path, "x", "y").save((here / "m 1.parquet").as_uri())
    assert gpasql.load("m 1.parquet").rows == gpasql.load((here / "m 1.parquet").as_uri()).rows


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_header_of_several_lines(here, end):
    lines = ['x,y,"note', "(free", 'text)"', *(f"{i},{i * i},a" for i in range(10))]
    (here / "a.csv").write_bytes(end.join(lines).encode())
    model = gpasql.fit("a.csv", "x", "y", bandwidth=3)
    assert model.rows == gpasql.predict(model, "a.csv", "out.csv") == 10


def test_a_stray_word_does_not_turn_a_control_into_a_fixed_effect(here):
    rows = FRAME.select("x", "y", z=pl.col("w").round(2)).to_dicts()
    rows[400]["z"] = "#DIV/0!"
    (here / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (here / "a.csv").write_text("x,y,z\n" + "\n".join(f"{r['x']},{r['y']},{r['z']}" for r in rows))
    for name, line in (("a.jsonl", 401), ("a.csv", 402)):
        with pytest.raises(GpaError, match=f"Line {line} of .*#DIV/0!.*TRY_CAST"):
            gpasql.fit(name, "x", "y", controls="z")
        assert gpasql.fit(name, "x", "y", controls=SQL('TRY_CAST("z" AS DOUBLE)')).rows == 599
    FRAME.with_columns(z=pl.Series(["1", "2", "3", "4+"] * 150)).write_csv("levels.csv")
    assert gpasql.fit("levels.csv", "x", "y", controls="z").coefficients.height == 3


@pytest.mark.parametrize("name", ["user", "current_date"])
def test_a_column_named_like_a_function_prunes_no_file(here, name):
    rows = FRAME.with_columns(pl.Series(name, ["bob", "eve"] * 300))
    rows.write_parquet("t", partition_by="g", mkdir=True)
    for key in "abc":  # the key is in the folder's name alone
        (path,) = (here / "t" / f"g={key}").iterdir()
        pl.read_parquet(path, hive_partitioning=False).drop("g").write_parquet(path)
    where = f"{name} IS NULL OR {name}::VARCHAR = 'bob'"
    assert gpasql.fit("t", "x", "y", by="g", where=where).rows == 300


@pytest.mark.parametrize("root", ["env=prod", "a b#1"])
def test_a_delta_table_under_any_name(here, root):
    write_deltalake("t", curve(500, seed=1), partition_by=["g"])
    write_deltalake("t", FRAME, mode="overwrite")
    (here / "t").rename(root)
    (here / "link").symlink_to(here / root / "g=a")
    assert gpasql.fit(root, "x", "y").rows == 600
    assert gpasql.fit("link", "x", "y").rows == (FRAME["g"] == "a").sum()
    FRAME[:50].write_csv(here / root / "more.csv")
    assert gpasql.fit([f"{root}/g=a", f"{root}/more.csv"], "x", "y").rows == (
        50 + (FRAME["g"] == "a").sum()
    )


def test_a_delta_table_is_not_taken_for_its_decoded_twin(here):
    for name in ("a%20b", "a b"):
        write_deltalake("t", FRAME)
        (here / "t").rename(name)
    with pytest.raises(GpaError, match="Rename the folder"):
        gpasql.fit("a%20b", "x", "y")


def test_a_delta_log_says_which_files_there_are(here):
    write_deltalake("t", FRAME[:300], partition_by=["g"])
    # A writer may put a partition's file anywhere in the table.
    FRAME[300:].filter(g="a").drop("g").write_parquet("t/loose.parquet")
    add = {"path": "loose.parquet", "partitionValues": {"g": "a"}, "dataChange": True}
    add |= {"size": (here / "t/loose.parquet").stat().st_size, "modificationTime": 0}
    (here / f"t/_delta_log/{1:020}.json").write_text(json.dumps({"add": add}))
    for source in ("t/g=a", "t/g=a/*.parquet", "t/*a"):
        assert gpasql.fit(source, "x", "y").rows == (FRAME["g"] == "a").sum()
    assert gpasql.fit("t/g=b", "x", "y").rows == (FRAME["g"][:300] == "b").sum()
    next((here / "t" / "g=b").iterdir()).unlink()
    with pytest.raises(GpaError, match=r"g=b.*log lists it"):
        gpasql.fit("t", "x", "y")


@pytest.mark.parametrize(
    ("values", "where"),
    [
        ([datetime(2024, 1, 1, h, tzinfo=UTC) for h in (1, 2)], "hour(k) = 1"),
        ([datetime(2024, 1, 1, h) for h in (1, 2)], "hour(k) = 1"),
        ([date(2024, 1, d) for d in (1, 2)], "day(k) = 1"),
        ([True, False], "k"),
        ([Decimal("1.10"), Decimal("2.25")], "k * 2 = 2.2"),
        (["01", "02"], "k LIKE '01'"),
        (["NULL", "other"], "k = 'NULL'"),
    ],
)
def test_delta_partitions_have_their_declared_types(here, values, where):
    write_deltalake("t", FRAME.to_arrow().append_column("k", [values * 300]), partition_by=["k"])
    model = gpasql.fit("t", "x", "y", where=where)
    assert_same_model(model, gpasql.fit(FRAME[::2], "x", "y"))
    gpasql.predict(model, "t", "out.parquet")
    written, declared = pq.read_table("out.parquet"), DeltaTable("t").schema().to_arrow()
    assert written["k"].type == pa.schema(declared).field("k").type
    assert set(written["k"].to_pylist()) == set(values)


def test_an_int96_timestamp_is_unchanged(here):
    ends = pa.array([datetime(9999, 12, 31), datetime(1500, 1, 1, 0, 0, 0, 1)] * 300)
    table = FRAME.to_arrow().append_column("end", ends)
    pq.write_table(table, "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    gpasql.predict(gpasql.fit(FRAME, "x", "y"), "a.parquet", "out.parquet")
    assert pq.read_table("out.parquet")["end"].combine_chunks() == ends


def test_a_group_with_a_line_break_survives_the_shell(shell):
    model = gpasql.fit(FRAME.with_columns(pl.col("g") + "\r\n\\r"), "x", "y", by="g")
    query = "SELECT gpa_predict(0.5, 'a' || chr(13) || chr(10) || '\\r');"
    assert float(shell(model.to_sql() + query).split()[-1]) == pytest.approx(
        model.predict([0.5], by=["a\r\n\\r"])[0]
    )


def test_text_that_was_refused(here):
    (here / "a.jsonl").write_text(FRAME.write_ndjson(), encoding="utf-16")
    assert_same_model(gpasql.fit("a.jsonl", "x", "y"), gpasql.fit(FRAME, "x", "y"))
    (here / "a.csv").write_text("id,x,y\n,,$\n" + "".join(f"1,{i},{i}.5\n" for i in range(30)))
    with pytest.warns(GpaWarning, match="units"):
        assert gpasql.fit("a.csv", "x", "y").rows == 30
    (here / "b.csv").write_text("x,y\n")
    with pytest.raises(GpaError, match="no usable row"):
        gpasql.fit("b.csv", "x", "y", bandwidth="14d")


def test_an_infinite_time_is_written_to_csv(here):
    times = "(VALUES ('infinity'), ('-infinity'), ('2024-01-02')) AS v(t)"
    columns = "0.5::DOUBLE AS x, t::TIMESTAMP AS t, t::DATE AS d, t::TIMESTAMPTZ AS z"
    duckdb.sql(f"COPY (SELECT {columns} FROM {times}) TO 'a.parquet'")
    gpasql.predict(gpasql.fit(FRAME, "x", "y"), "a.parquet", "out.csv")
    written = pl.read_csv("out.csv", infer_schema=False)
    for name in "tdz":
        assert written[name].str.head(10).to_list() == ["infinity", "-infinity", "2024-01-02"]


def test_each_thread_gets_its_openmp_limit_back(monkeypatch):
    class OpenMpBlas:
        user_api, filepath, limits = "blas", "blas.so", threading.local()
        prefix = internal_api = "openblas"
        num_threads = property(lambda self: getattr(self.limits, "own", 8))

        def set_num_threads(self, count):
            self.limits.own = count

        def info(self, **_):
            names = ("user_api", "filepath", "prefix", "internal_api", "num_threads")
            return {"threading_layer": "openmp", **{name: getattr(self, name) for name in names}}

    blas, seen, both = OpenMpBlas(), [], threading.Barrier(2)
    controller = ThreadpoolController._from_controllers([blas])
    monkeypatch.setattr(threads, "_controller", lambda: controller)

    def fit():
        with threads.one_blas_thread():
            both.wait()
            during = blas.num_threads
        both.wait()
        seen.append((during, blas.num_threads))

    other = threading.Thread(target=fit)
    other.start()
    fit()
    other.join()
    assert seen == [(1, 8)] * 2
