"""Files, frames, relations and connections."""

from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import polars as pl
import pyarrow.dataset as ds
import pytest

import gpasql
from gpasql import SQL, GpaError
from helpers.samples import FLIGHTS, assert_same_model, curve, split

FRAME = curve(600)


@pytest.fixture(scope="module")
def expected():
    return gpasql.fit(FRAME, "x", "y")


def test_every_kind_of_source(here, expected):
    folder = split(FRAME, here / "lake" / "deep", 3)
    with duckdb.connect() as con:
        con.execute('CREATE SCHEMA s; CREATE TABLE s."my source" AS FROM FRAME')
        con.execute("CREATE TEMP TABLE source AS FROM FRAME")
        paths = (
            "lake",
            here / "lake",
            "lake/*/*.parquet",
            "**/part-0?.parquet",
            sorted(folder.iterdir()),
        )
        frames = FRAME.lazy(), FRAME.to_pandas(), FRAME.to_arrow(), ds.dataset(folder)
        for source in (
            *paths,
            *frames,
            con.table("source").filter("x > 0"),
            pl.scan_parquet(folder),
        ):
            assert_same_model(gpasql.fit(source, "x", "y"), expected)
        for source in ("source", "s.my source", '"s"."my source"', "lake", FRAME):
            assert_same_model(gpasql.fit(source, "x", "y", connection=con), expected)
            assert gpasql.fit(source, "x", "y", connection=con, bandwidth="pilot").rows == 600
    for frame in (FRAME.with_columns(unused=pl.lit(1, pl.Int128)), FRAME.lazy()):
        assert_same_model(frame.gpa.fit("x", "y"), expected)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("nowhere", "No file or folder"),
        (".", "holds no Parquet"),
        ([], "empty"),
        (np.zeros((3, 2)), "ndarray"),
        (FRAME.to_arrow().to_reader(), "only once"),
    ],
)
def test_bad_sources(here, source, message):
    with pytest.raises(GpaError, match=message):
        gpasql.fit(source, "x", "y")


def test_expressions_filters_and_hive_keys():
    flights = pl.read_parquet(FLIGHTS).filter(pl.col("month") > 10)
    model = gpasql.fit(
        FLIGHTS, SQL("ln(distance) -- miles"), "arr_delay", where="month > 10", by="month"
    )
    other = gpasql.fit(
        flights.with_columns(pl.col("distance").log()), "distance", "arr_delay", by="month"
    )
    assert_same_model(model, other, 1e-7)
    assert model.rows + model.dropped == flights.height


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "types",
    [
        (pl.Int32, pl.Float64),
        (pl.Int64, pl.Float32),
        (pl.Decimal(38, 0), pl.Decimal(38, 30)),
        (pl.Decimal(12, 1), pl.Decimal(9, 6)),
    ],
)
def test_files_with_different_types_and_column_orders(here, order, types):
    whole = pl.DataFrame({"x": [2**24 + 1, 1, 2], "y": [1, 2, 3]}).cast({"x": types[0]})
    parts = [
        whole,
        pl.DataFrame({"y": [4.5, 6.5], "more": "m", "x": [0.4, 1.7]}).cast({"x": types[1]}),
    ]
    for i, part in enumerate(parts):
        part.write_parquet(f"{i}.parquet")
    widened = pl.concat(part.select(pl.col("x", "y").cast(pl.Float64)) for part in parts)
    for bounds in ((0, 2), (2**24, 2**24 + 2)):
        options = {"bandwidth": 0.8, "bounds": bounds}
        model = gpasql.fit(["0.parquet", "1.parquet"][::order], "x", "y", **options)
        assert_same_model(model, gpasql.fit(widened, "x", "y", **options))


@pytest.mark.parametrize("fault", ["no y", "text", "truncated", "zero bytes", "corrupt page"])
@pytest.mark.parametrize("y", ["y", SQL("y + 1")])
def test_a_bad_file_is_named(here, fault, y):
    bad = split(curve(6000), here, 3) / "part-01.parquet"
    data = bad.read_bytes()
    if fault == "no y":
        FRAME.drop("y").write_parquet(bad)
    elif fault == "text":
        FRAME.cast({"x": pl.String}).write_parquet(bad)
    else:
        corrupt = data[:4] + bytes(200) + data[204:]
        bad.write_bytes({"truncated": data[:-100], "zero bytes": b""}.get(fault, corrupt))
    with pytest.raises(GpaError, match=r"part-01\.parquet"):
        gpasql.fit(here, "x", y)


@pytest.mark.parametrize("source", [".", "*", "**/*.parquet"])
def test_clutter_is_passed_over(here, expected, source):
    split(FRAME, here, 2)
    for name in ("_SUCCESS", ".part-00.parquet.crc", ".hidden.parquet", "README.md"):
        (here / name).write_text("not data")
    split(FRAME, here / "_temporary", 1)
    (here / "day=1").mkdir()
    FRAME.select("g").head(0).write_parquet("empty.parquet")
    expected.save("model.parquet")
    gpasql.sketch(FRAME, "x", "y").save("sketch.parquet")
    assert_same_model(gpasql.fit(source, "x", "y"), expected)


@pytest.mark.parametrize("folder", ["x=5", "X=5/k=1", "my key=1/k=a%2Fb"])
def test_a_files_column_wins_over_a_hive_key(here, expected, folder):
    assert_same_model(gpasql.fit(split(FRAME, here / folder, 2), "x", "y"), expected)


@pytest.mark.parametrize("above", [".", "y=1"])
def test_hive_values(here, above):
    for value in ("a%2Fb", "it's", "007", "__HIVE_DEFAULT_PARTITION__"):
        split(FRAME, here / above / f"k={value}", 1)
    assert list(gpasql.fit(here, "x", "y", by="k").bandwidth) == ["007", "a/b", "it's", None]


@pytest.mark.parametrize("name", ["d[1]", "d*", "d?", 'it\'s a "größe" $x'])
def test_only_the_named_file_is_read(here, expected, name):
    curve(50, seed=1).write_parquet("d1.parquet")
    with (here / f"{name}.parquet").open("wb") as stream:
        FRAME.write_parquet(stream)
    assert_same_model(gpasql.fit(f"{name}.parquet", "x", "y"), expected)
    assert gpasql.fit(".", "x", "y").rows == 650


def test_a_file_reached_twice_counts_once(here, expected):
    folder = split(FRAME, here / "rows", 2)
    (here / "link").symlink_to(folder)
    sources = ["rows", "rows/../rows/part-00.parquet", "link", "rows/*"]
    assert_same_model(gpasql.fit(sources, "x", "y"), expected)


@pytest.mark.parametrize(
    "name",
    [
        "order",
        'a"b',
        "x; drop table t",
        "größe",
        "a.b",
        "$usable",
        "a\nb",
        "^x.*$",
        "*",
        "n",
        "cell_u",
        "curve",
        "group1",
        "estimate",
        "file_index",
        "source",
    ],
)
def test_a_columns_name_is_only_a_name(here, expected, name):
    for role in ("x", "y", "g"):
        frame = pl.DataFrame({name if c.name == role else c.name: c for c in FRAME})
        frame.write_parquet("rows.parquet")
        x, y, g = (name if role == other else other for other in "xyg")
        if role != "g":
            assert_same_model(gpasql.fit("rows.parquet", x, y), expected)
    model = gpasql.fit("rows.parquet", x, y, by=g)
    model.save("model.parquet")
    gpasql.predict(gpasql.load("model.parquet"), "rows.parquet", "out.parquet")
    predicted = model.predict(FRAME["x"], FRAME["g"])
    np.testing.assert_array_equal(pl.read_parquet("out.parquet")["prediction"], predicted)
    np.testing.assert_allclose(frame.select(pl.col("x").gpa.predict(model))[:, 0], predicted)
    assert gpasql.fit("rows.parquet", "x", "y", bandwidth="pilot").rows == 600


def test_x_and_y_may_swap_names(expected):
    assert_same_model(gpasql.fit(FRAME.rename({"x": "y", "y": "x"}), "y", "x"), expected)


def test_case_and_spelling(here, expected):
    frame = FRAME.rename({"x": "price"})
    assert_same_model(gpasql.fit(frame, "Price", "y"), expected)
    with pytest.raises(GpaError, match="Did you mean 'price'"):
        gpasql.fit(frame, "prise", "y")
    twins = FRAME.rename({"x": "A"}).select(pl.col("w").alias("a"), "A", "y")
    for source in (twins, split(twins, here, 1)):
        assert_same_model(gpasql.fit(source, "A", "y"), expected)


def test_the_callers_transaction_settings_and_catalog_survive(expected):
    with duckdb.connect() as con:

        def state():
            tables = ("duckdb_settings()", "duckdb_tables()", "duckdb_views() WHERE NOT internal")
            return [con.sql(f"FROM {table}").pl().rows() for table in tables]

        con.execute("BEGIN; CREATE TABLE t AS FROM FRAME")
        before = state()
        wrong = [
            ("t", "z", None),
            ("tt", "x", None),
            ("t", SQL("z + 1"), None),
            ("t", SQL("(("), None),
        ]
        wrong += [("t", "x", "x >"), ("t", "x", "true); DROP TABLE t; SELECT (1"), ("t", "g", None)]
        wrong += [
            ("t", SQL("sum(x)"), None),
            ("t", SQL("x AS z"), None),
        ]
        for table, x, where in wrong:
            with pytest.raises(GpaError):
                gpasql.fit(table, x, "y", where=where, connection=con)
        assert_same_model(gpasql.fit("t", "x", "y", connection=con), expected)
        assert state() == before
        con.execute("COMMIT")


def test_threads_and_a_read_only_database(tmp_path, expected):
    with duckdb.connect(tmp_path / "db.duckdb") as con:
        con.execute("CREATE TABLE t AS FROM FRAME")
    with (
        duckdb.connect(tmp_path / "db.duckdb", read_only=True) as con,
        ThreadPoolExecutor(4) as pool,
    ):
        jobs = [("t", con), (FRAME, None)] * 4
        for model in pool.map(lambda job: gpasql.fit(job[0], "x", "y", connection=job[1]), jobs):
            assert_same_model(model, expected)


def test_an_unquoted_glob_passes_over_bookkeeping(here, expected):
    split(FRAME, here / "t", 2)
    split(FRAME, here / "t" / "_temporary", 1)
    (here / "t" / "_SUCCESS").touch()
    assert_same_model(gpasql.fit(sorted((here / "t").iterdir()), "x", "y"), expected)
    assert gpasql.fit("t/_temporary", "x", "y").rows == 600


def test_a_lazy_frame_is_read_in_batches(expected):
    sizes = []
    seen = pl.col("y").map_batches(
        lambda own: sizes.append(len(own)) or own, pl.Float64, is_elementwise=True
    )
    assert gpasql.fit(curve(1_000_000).lazy().with_columns(seen), "x", "y").rows == 1_000_000
    assert max(sizes) < 1_000_000
    with pytest.raises(GpaError, match=r"Cannot read the frame.*conversion"):
        gpasql.fit(FRAME.lazy().with_columns(y=pl.col("g").cast(pl.Float64)), "x", "y")


def test_a_dask_dataframe_gets_the_way_in():
    frames = pytest.importorskip("dask.dataframe")
    with pytest.raises(GpaError, match="client="):
        gpasql.fit(frames.from_pandas(FRAME.to_pandas(), npartitions=2), "x", "y")


def test_a_file_url_is_the_file(here, run):
    path = here / "a b.parquet"
    FRAME.write_parquet(path)
    for url in (path.as_uri(), f"file://{path}", f"FILE://localhost{path}", f"file:{path}"):
        assert gpasql.fit([path, url], "x", "y").rows == 600
        run("fit", path, "--x", "x", "--y", "y", "-o", url, fails="is an input")
        run("fit", url, "--x", "x", "--y", "y", "-o", path, fails="is an input")
    gpasql.fit(path, "x", "y").save((here / "m 1.parquet").as_uri())
    assert gpasql.load("m 1.parquet").rows == gpasql.load((here / "m 1.parquet").as_uri()).rows
