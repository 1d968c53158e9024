"""Fits and predictions on a real Spark, on loopback. They need the extra `spark`, and Java."""

import os
import shutil
import subprocess
import sys
import warnings
from datetime import timedelta

import numpy as np
import polars as pl
import pyarrow.compute as pc
import pytest

import gpasql
from gpasql import SQL, GpaError, GpaWarning
from helpers import rollups
from helpers.additive_rows import sample_only
from helpers.samples import assert_close_curves, assert_same_model, curve, split
from helpers.typed_values import rows_of

pyspark = pytest.importorskip("pyspark.sql", reason="the extra `spark` is not installed")
spark_session = pytest.importorskip("gpasql._engine.distributed.spark_session")
pytestmark = [
    pytest.mark.skipif(not shutil.which("java"), reason="Spark needs Java"),
    # PySpark leaves its sockets to the garbage collector.
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),
    pytest.mark.filterwarnings("ignore:::pyspark"),
]

AT = np.linspace(0.05, 0.95, 19)
ROWS = curve(50_000).with_columns(
    y=pl.when(pl.int_range(pl.len()) % 97 > 0).then("y"),
    price=(pl.col("x") * 100).cast(pl.Decimal(10, 2)),
    t=(pl.col("x") * 86400e6 * 200).cast(pl.Int64).cast(pl.Datetime("us", "UTC")),
    user=pl.int_range(pl.len()) % 300,
    **{"a.`b` c": pl.col("w") * 2},
)


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    settings = {
        "driver.host": "127.0.0.1",
        "ui.enabled": "false",
        "driver.maxResultSize": "16m",
        "log.level": "OFF",
        "sql.session.timeZone": "America/New_York",
        "sql.shuffle.partitions": "2",
        "sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("spark"))
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        builder = pyspark.SparkSession.builder.master("local[2,2]")  # a task is tried twice
        session = builder.config(map={f"spark.{k}": v for k, v in settings.items()}).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return split(ROWS, tmp_path_factory.mktemp("rows"), 3)


@pytest.fixture(scope="module")
def frame(spark, folder):
    """Some of its partitions are empty."""
    rows = spark.read.parquet(str(folder))
    return rows.union(rows.where("x * x < -w").coalesce(1))


@pytest.fixture(params=["a DataFrame", "files"])
def on_spark(request, spark, folder, frame):
    return {"source": folder, "client": spark} if request.param == "files" else {"source": frame}


@pytest.mark.parametrize(
    "options",
    [
        {"x": "x"},
        {"x": "price", "by": "g", "weights": "a.`b` c", "degree": 1, "where": "w > 1"},
        {"x": "t", "bandwidth": "7d"},
    ],
)
def test_exact_fits_equal_local_ones(on_spark, options):
    model, local = gpasql.fit(**on_spark, y="y", **options), gpasql.fit(ROWS, y="y", **options)
    assert_same_model(model, local)
    assert model.dropped == local.dropped > 0


@pytest.mark.parametrize(
    "options", [{}, {"quantile": 0.9}, {"controls": ["w", "g"], "cluster": "user"}]
)
def test_auto_agrees(on_spark, options):
    options = {"x": "x", "y": "y", "bandwidth": "auto", **options}
    model, local = gpasql.fit(**on_spark, **options), gpasql.fit(ROWS, **options)
    assert_close_curves(model, local, AT)
    np.testing.assert_allclose(model.interval(AT)["se"], local.interval(AT)["se"], rtol=0.02)


def test_sketches_and_the_exact_estimator(on_spark, folder):
    columns = {"x": "x", "y": "y"}
    sketch = gpasql.sketch(**on_spark, **columns)
    local = gpasql.sketch(folder if "client" in on_spark else ROWS, **columns)
    assert_same_model(sketch.fit(), local.fit())
    with pytest.raises(GpaError, match="counted twice"):
        sketch + local
    np.testing.assert_allclose(
        *(
            gpasql.exact(**own, **columns, at=AT, bandwidth=0.1)
            for own in (on_spark, {"source": ROWS})
        ),
        rtol=1e-9,
    )


def test_selectors_that_number_the_rows(frame):
    for selector in ("pilot", "oneshot"):
        model = gpasql.fit(frame, "x", "y", bandwidth=selector)
        assert 0.5 < model.bandwidth / gpasql.fit(ROWS, "x", "y").bandwidth < 2


def test_an_expression_on_a_time_is_told_that_it_sees_utc(frame):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = gpasql.fit(frame, SQL("hour(t)"), "y", bandwidth=2)
    assert any(own.category is GpaWarning and "New_York" in str(own.message) for own in caught)
    assert_same_model(model, gpasql.fit(ROWS, SQL("hour(t)"), "y", bandwidth=2))


def test_a_task_that_fails_once_is_counted_once(frame, here):
    def flaky(batches):
        from pyspark import TaskContext

        yield from batches
        if TaskContext.get().attemptNumber() == 0:
            (here / "failed").touch()
            raise OSError("the disk hiccuped")

    rows = frame.select("x", "y").coalesce(1)
    model = gpasql.fit(rows.mapInArrow(flaky, rows.schema), "x", "y", bandwidth=0.1)
    assert (here / "failed").exists()
    assert_same_model(model, gpasql.fit(ROWS, "x", "y", bandwidth=0.1))


def test_each_failure_is_one_sentence(spark, frame, folder):
    broken = frame.selectExpr("x", "CASE WHEN x > 0.999 THEN raise_error('bad row') ELSE y END y")
    bad_cast = {"x": "x", "y": SQL("g::DOUBLE")}
    for options, message in (
        ({"source": broken, "x": "x", "y": "y"}, "A Spark job failed: .*bad row"),
        ({"source": folder, "client": spark, **bad_cast}, "Cannot scan .*part-0.*convert"),
        ({"source": frame.where("x > 2"), "x": "x", "y": "y"}, "no usable row"),
        ({"source": frame, "x": "X1", "y": "y"}, "no column 'X1'"),
    ):
        with pytest.raises(GpaError, match=message) as caught:
            gpasql.fit(**options)
        assert "\n" not in str(caught.value)
    with pytest.raises(GpaError, match=r"model\.register"):
        gpasql.predict(gpasql.fit(ROWS, "x", "y"), frame, folder / "out.csv")


def test_executors_without_gpasql(spark, folder, here, monkeypatch):
    (here / "gpasql.py").write_text("raise ModuleNotFoundError(\"No module named 'gpasql'\")")
    monkeypatch.setitem(spark.sparkContext.environment, "PYTHONPATH", str(here))
    with pytest.raises(GpaError, match="executors have no module gpasql"):
        gpasql.fit(folder, "x", "y", client=spark)


def test_predictions_in_spark_sql(spark, frame):
    for x, by in (("t", "g"), ("price", None)):
        model = gpasql.fit(ROWS, x, "y", by=by, bandwidth="auto")
        model.register(spark)
        arguments = ", ".join(filter(None, (x, by)))
        calls = (f"gpa_predict{end}({arguments}) AS p{end}" for end in ("", "_se"))
        found = pl.DataFrame(frame.selectExpr(x, "g", *calls).limit(500).toArrow())
        expected = model.interval(found[x], by and found[by])
        np.testing.assert_allclose(found["p", "p_se"], expected[:, :2], rtol=1e-12)
    assert spark.sql("SELECT gpa_predict(1e9), gpa_predict(NULL)").first() == (None, None)


def test_many_files_do_not_flood_the_driver(spark, here):
    """Their sums come to over twice the driver's limit."""
    rows = curve(400_000).select("x", "y", g=pl.int_range(pl.len()) % 10)
    folder, local = split(rows, here / "rows", 20), gpasql.fit(rows, "x", "y", by="g")
    apart = spark.read.parquet(str(folder)).repartition(20)
    for on_spark in ({"source": folder, "client": spark}, {"source": apart}):
        assert_same_model(gpasql.fit(**on_spark, x="x", y="y", by="g"), local)


@pytest.mark.parametrize(
    ("key", "place"),
    [("double", "price"), ("long id", "zoned timestamp"), ("duration in s", "wide price")],
)
def test_keys_mean_the_same_on_spark(spark, key, place):
    rows = rows_of(key, place).filter(pc.field("k").is_valid() & ~pc.field("k").is_null(True))
    frame = spark.createDataFrame(rows)
    model = gpasql.fit(frame, "x", "y", by="k", bandwidth="auto")
    model.register(spark)
    found = frame.selectExpr("gpa_predict(x, k) AS p").toArrow()["p"]
    np.testing.assert_allclose(found, model.predict(rows), rtol=1e-9)
    np.testing.assert_allclose(found, rows["y"], atol=0.1)


def test_files_of_two_types_are_filtered_as_one(spark, here):
    days = curve(x=np.arange(400) % 4).with_columns(k=pl.col("x").cast(pl.Int32).cast(pl.Date))
    days.write_parquet("a.parquet")
    days.cast({"k": pl.Datetime}).write_parquet("b.parquet")
    options = {"bandwidth": 2, "where": "k < '1970-01-03 12:00'"}
    assert gpasql.fit(here, "x", "y", client=spark, **options).rows == 600


def test_sparks_own_names_and_a_share_of_a_core(spark):
    with pytest.raises(GpaError, match="already has a function 'exp'"):
        gpasql.fit(ROWS, "x", "y").register(spark, "EXP")
    assert spark_session.threads("0.5") == 1


@pytest.mark.parametrize("design", rollups.DESIGNS)
def test_the_manuals_rollup(spark, design):
    def rolled_up(rows):
        x = "CAST(x AS DOUBLE) AS x"
        spark.createDataFrame(rows.to_arrow()).selectExpr(x, "y").createOrReplaceTempView(
            "measurements"
        )
        return spark.sql(rollups.QUERY).toArrow()

    rollups.assert_fits_as_the_rows_do(design, rolled_up)


def test_an_additive_model(on_spark, spark, frame, monkeypatch):
    sample_only(monkeypatch, ROWS.height // 3)  # so that the executors take the sums
    options = {"x": ["x", "g"], "y": "y", "linear": "w", "cluster": "user"}
    model, local = gpasql.additive(**on_spark, **options), gpasql.additive(ROWS, **options)
    band, expected = model.interval(ROWS[:99]), local.interval(ROWS[:99])
    assert ((band["estimate"] - expected["estimate"]).abs() < 0.2 * expected["se"]).all()
    np.testing.assert_allclose(band["se"], expected["se"], rtol=0.05)
    model.register(spark, "sum_of_terms")
    calls = (f"sum_of_terms{end}(x, g, w) AS p{end}" for end in ("", "_se"))
    found = pl.DataFrame(frame.selectExpr("x", "g", "w", *calls).limit(500).toArrow())
    np.testing.assert_allclose(found["p", "p_se"], model.interval(found)[:, :2], rtol=1e-12)


def test_the_command_line_starts_spark_or_says_that_java_is_missing(folder, scripts, here):
    command = [scripts / "gpasql", "fit", folder, "--x", "t", "--y", "y", "--bandwidth", "7d"]
    command += ["--scheduler", "local[1]", "-o", "model.parquet"]
    without = {**os.environ, "JAVA_HOME": str(here)}
    done = subprocess.run(command, env=without, capture_output=True, text=True, check=False)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "needs Java" in done.stderr
    subprocess.run(command, capture_output=True, check=True)
    local = gpasql.fit(ROWS, "t", "y", bandwidth=timedelta(7))
    assert_same_model(gpasql.load("model.parquet"), local)
