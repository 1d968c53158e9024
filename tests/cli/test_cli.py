"""The commands, as a user runs them."""

import importlib.util
import io
import json
import os
import signal
import subprocess
import time

import numpy as np
import polars as pl
import pytest

import gpasql
from helpers.samples import FLIGHTS, assert_same_model, curve, split

COLUMNS = "--x", "x", "--y", "y"
COMMANDS = "fit predict info evaluate plot sql export script sketch merge"


@pytest.fixture
def model(run):
    curve().write_parquet("rows.parquet")
    run("fit", "rows.parquet", *COLUMNS, "-o", "model.parquet")
    return gpasql.load("model.parquet")


def table(result):
    return pl.read_csv(io.StringIO(result.stdout))


@pytest.mark.parametrize("command", COMMANDS.split())
def test_help(run, command):
    assert command in run("--help").stdout
    assert "Usage" in run(command, "--help").stdout


def test_version(run):
    assert run("--version").stdout == f"gpasql {gpasql.__version__}\n"


def test_fit_reports_what_it_did(run):
    printed = run("fit", FLIGHTS, "--x", "Dep_Hour", "--y", "arr_delay", "--show-sql").stdout
    for fact in (
        "327,346 used, 9,430 dropped",
        "partitions  12",
        "bandwidth",
        "points",
        "RMSE",
        "time",
        "┤",
    ):
        assert fact in printed
    assert printed.count("GROUP BY") == 1


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--bandwidth 0.1 --grid 20 --bounds -0.1 1",
            {"bandwidth": 0.1, "grid": 20, "bounds": (-0.1, 1)},
        ),
        ("--order 3 --outside zero --where w>1", {"order": 3, "outside": "zero", "where": "w>1"}),
        (
            "--degree 1 --kernel biweight --by g --weights w",
            {"degree": 1, "kernel": "biweight", "by": "g", "weights": "w"},
        ),
        (
            "--bandwidth pilot --pilot-size 500 --seed 3",
            {"bandwidth": "pilot", "pilot_size": 500, "seed": 3},
        ),
        (
            "--x-sql ln(w) --bandwidth 0.2,0.5 --bounds 0,1 --bounds -1,1",
            {"x": ["x", gpasql.SQL("ln(w)")], "bandwidth": [0.2, 0.5], "bounds": [(0, 1), (-1, 1)]},
        ),
    ],
)
def test_flags_are_the_librarys_options(run, model, flags, options):
    facts = json.loads(
        run("fit", "rows.parquet", *COLUMNS, *flags.split(), "-o", "m.parquet", "--json").stdout
    )
    expected = gpasql.fit("rows.parquet", **{"x": "x", "y": "y", **options})
    assert_same_model(gpasql.load("m.parquet"), expected)
    assert facts == json.loads(run("info", "m.parquet", "--json").stdout)
    assert facts["outside"] == options.get("outside", "null")


def test_predict_at(run, model):
    found = table(
        run("predict", "model.parquet", "--at", "0.25", "--at", "-7,0.5", "--level", "0.8")
    )
    expected = model.interval([0.25, -7, 0.5], level=0.8)
    assert found["x"].to_list() == [0.25, -7, 0.5]
    assert found.drop("x").rows() == expected.rows()


def test_predict_at_dates_and_groups(run):
    run(
        "fit",
        FLIGHTS,
        "--x",
        "time_hour",
        "--y",
        "arr_delay",
        "--by",
        "origin",
        "--bandwidth",
        "7d",
        "-o",
        "m.parquet",
    )
    found = table(
        run("predict", "m.parquet", "--at", "2013-06-01T08:00-04:00,JFK", "--at", "2013-06-01,SFO")
    )
    assert found["prediction"].to_list() == [
        gpasql.load("m.parquet").predict("2013-06-01 12:00", "JFK")[0],
        None,
    ]
    run("predict", "m.parquet", "--at", "2013-06-01", fails="needs 2 values")


def test_predict_keeps_the_order_of_rows_and_files(run, model, here):
    frame = curve(600_000).with_row_index()
    split(frame, here / "many", 3)
    frame[200_000:400_000].select("y", "index", "x").write_parquet("many/part-01.parquet")
    run("predict", "model.parquet", "many", "-o", "out.parquet")
    written = pl.read_parquet("out.parquet")
    assert written["index"].equals(frame["index"])
    np.testing.assert_array_equal(written["prediction"], model.predict(frame["x"]))


def test_predict_with_no_rows_or_with_a_prediction_column(run, model):
    curve().head(0).with_columns(prediction=1).write_parquet("none.parquet")
    result = run("predict", "model.parquet", "none.parquet")
    assert result.stdout == "x,y,w,g,prediction,prediction_1\n"
    assert "Warning" in result.stderr


def test_a_stored_expression_is_never_run(run, model):
    run("fit", "rows.parquet", "--x-sql", "x * 2", "--y-sql", "-y", "-o", "m.parquet")
    run("predict", "m.parquet", "rows.parquet", fails="--x-sql")
    run("evaluate", "m.parquet", "rows.parquet", "--x-sql", "x * 2", fails="--y-sql")
    found = table(run("predict", "m.parquet", "rows.parquet", "--x-sql", "x * 2"))
    np.testing.assert_allclose(found["prediction"], -model.predict(found["x"]), atol=1e-9)


def test_evaluate(run, model):
    frame = curve(x=[*np.linspace(0.1, 0.9, 50), 5, 0.5], seed=1)
    frame[-1, "y"] = None
    frame.write_csv("test.csv")
    scores = json.loads(run("evaluate", "model.parquet", "test.csv", "--json").stdout)
    y = frame["y"][:50].to_numpy()
    miss = model.predict(frame["x"][:50]) - y
    errors = {"rmse": np.sqrt(np.mean(miss**2)), "mae": np.abs(miss).mean(), "bias": miss.mean()}
    counts = {"rows": 50, "dropped": 1, "unpredicted": 1}
    assert scores == pytest.approx({**counts, **errors, "r2": 1 - np.mean(miss**2) / y.var()})
    assert "rmse" in run("evaluate", "model.parquet", "test.csv").stdout


def test_sql_and_export(run, model, shell):
    expected = model.predict(0.5)[0]
    assert table(run("sql", "model.parquet", "SELECT gpa_predict(0.5)")).item() == expected
    run("export", "model.parquet", "--into", "db.duckdb", "--name", "f")
    assert pl.read_csv(shell("SELECT f(0.5);", "db.duckdb")).item() == expected


def test_sketch_merge_and_fit(run, here):
    split(curve(), here / "rows", 2)
    for i in range(2):
        run("sketch", f"rows/part-0{i}.parquet", *COLUMNS, "-o", f"{i}.parquet")
    assert "2,000 used" in run("merge", "0.parquet", "1.parquet", "-o", "all.parquet").stdout
    run("fit", "all.parquet", "-o", "model.parquet")
    assert_same_model(gpasql.load("model.parquet"), gpasql.fit("rows", "x", "y"))
    run("merge", "all.parquet", "1.parquet", "-o", "twice.parquet", fails="Cannot add 1.parquet")
    run("merge", "all.parquet", "model.parquet", "-o", "twice.parquet", fails="only sketches")
    run("fit", "all.parquet", "--where", "x > 0", fails="Leave out --where")
    run("predict", "all.parquet", "--at", "1", fails="gpasql fit all.parquet")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit rows.parquet --x xx --y y -o model.parquet", "Did you mean 'x'"),
        ("fit rows.parquet --x x,w --y y", "Repeat the flag"),
        ("predict . model.parquet", "is a folder"),
        ("fit rows.parquet --x x", "add --y COL"),
        ("fit rows.parquet", "add --x COL and --y COL"),
        ("fit rows.parquet --x x --y y --bandwidth -1 -o model.parquet", "greater than 0"),
        ("fit rows.parquet --x x --y y --bounds 1", "two values"),
        ("fit rows.parquet --x x --y y -o rows.parquet", "is an input"),
        ("fit . --x x --y y -o ./rows.parquet", "is an input"),
        ("fit rows.parquet --x x --y y -o no/model.parquet", "folder does not exist"),
        ("sketch *.parquet --x x --y y -o rows.parquet", "is an input"),
        ("predict model.parquet rows.parquet -o rows.parquet", "is an input"),
        ("predict model.parquet rows.parquet -o model.parquet", "is an input"),
        ("predict model.parquet rows.parquet -o out.xlsx", "End it in .parquet"),
        ("predict model.parquet", "--at VALUE"),
        ("predict model.parquet --at noon", "Give a number"),
        ("predict rows.parquet model.parquet", "ordinary Parquet"),
        ("sql model.parquet SELEC", "Check the SQL"),
        ("export model.parquet --into rows.parquet", "Name a DuckDB database"),
        ("plot model.parquet -o plot.doc", "End it in .png"),
    ],
)
def test_a_wrong_command_is_explained_and_changes_nothing(run, model, here, command, message):
    before = {path: path.read_bytes() for path in here.iterdir()}
    run(*command.split(), fails=message)
    assert {path: path.read_bytes() for path in here.iterdir()} == before


def test_refitting_into_the_data_folder(run, model):
    run("fit", ".", *COLUMNS, "--bandwidth", "0.2", "-o", "model.parquet")
    assert gpasql.load("model.parquet").bandwidth == 0.2


def test_a_missing_extra_gets_its_install_command(run, model, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    run("plot", "model.parquet", fails='pip install "gpasql[plot]"')
    run("fit", "rows.parquet", *COLUMNS, "--scheduler", "127.0.0.1:1", fails='"gpasql[dask]"')


def test_a_closed_pipe_is_quiet(scripts, here, delay):
    delay.save("delay.parquet")
    command = [scripts / "gpasql", "predict", "delay.parquet", FLIGHTS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"dep_hour,")
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_while_writing_leaves_the_earlier_file(scripts, here, model, stop):
    pl.select(x=pl.int_range(5_000_000) / 5e6).write_parquet("long.parquet")
    (here / "out.csv.gz").write_text("earlier")
    command = [scripts / "gpasql", "predict", "model.parquet", "long.parquet", "-o", "out.csv.gz"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        while process.poll() is None and not any(p.stat().st_size for p in here.glob(".*.tmp")):
            time.sleep(0.01)
        process.send_signal(stop)
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode != 0
    assert (here / "out.csv.gz").read_text() == "earlier"
    assert stop == signal.SIGKILL or not list(here.glob(".*.tmp"))


def test_an_interrupted_scan_is_one_line(scripts, model):
    slow = "(SELECT max(hash(range)) FROM range(800000000)) > 0"
    command = [
        scripts / "gpasql",
        "fit",
        "rows.parquet",
        *COLUMNS,
        "--where",
        slow,
        "--show-sql",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(0.3)
        process.terminate()
        assert process.stderr.read().startswith(b"Error: Interrupted.")
    assert process.returncode == 130


FRAME = curve(600)


@pytest.fixture(scope="module")
def expected():
    return gpasql.fit(FRAME, "x", "y")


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
