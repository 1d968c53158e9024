"""Numbers, dates and formats as people write them: the right values, or a clear message."""

import io
import subprocess
import zipfile
from datetime import UTC, datetime, time

import duckdb
import polars as pl
import pyarrow as pa
import pytest

import gpasql
from gpasql import GpaError, GpaWarning
from helpers.samples import assert_same_model, curve


def read(here, text, name="rows.csv"):
    """The ends of x, and y at each: a narrow window gives each row back."""
    (here / name).write_text(text)
    model = gpasql.fit(name, "x", "y", grid=1)
    width = model.bandwidth / 1e4
    grid = gpasql.fit(name, "x", "y", grid=1, bandwidth=width).grid
    return grid["x"].to_list(), grid["estimate"].round(9).to_list(), model.rows


READ = {
    "currency": ("x,y\n1,$10.50\n2,-$20.50\n", [1, 2], [10.5, -20.5]),
    "euros": ("x;y\n1;1.010,50 €\n2;20,5 €\n", [1, 2], [1010.5, 20.5]),
    "accounting": ('x,y\n1,10\n2,"(1,020)"\n', [1, 2], [10, -1020]),
    "utc": (
        "x,y\n2024-03-10 09:30:00 UTC,1\n2024-03-11 09:30:00 UTC,2\n",
        [datetime(2024, 3, day, 9, 30, tzinfo=UTC) for day in (10, 11)],
        [1, 2],
    ),
    "month name": (
        "x,y\n10-Mar-2024,1\n11-Oct-2024,2\n",
        [datetime(2024, 3, 10), datetime(2024, 10, 11)],
        [1, 2],
    ),
    "twelve hours": (
        "x,y\n03/13/2024 9:30 AM,1\n03/14/2024 1:30 PM,2\n",
        [datetime(2024, 3, 13, 9, 30), datetime(2024, 3, 14, 13, 30)],
        [1, 2],
    ),
    "months": ("x,y\n2024-01,1\n2024-02,2\n", [datetime(2024, 1, 1), datetime(2024, 2, 1)], [1, 2]),
    "clock": ("x,y\n09:30,1\n10:30,2\n", [time(9, 30), time(10, 30)], [1, 2]),
    "numpy": ("# x,y\n1,10\n2,20\n", [1, 2], [10, 20]),
    "write.table": ('"x" "y"\n"1" 10 100\n"2" 20 200\n', [10, 20], [100, 200]),
    "row names": ('"x"\t"y"\n"1"\t10\t100\n"2"\t20\t200\n', [10, 20], [100, 200]),
    "row names, empty note": (
        '"x"\t"y"\t"note"\n"1"\t10\t100\t""\n"2"\t20\t200\t""\n',
        [10, 20],
        [100, 200],
    ),
    "inch mark": ('x,y,item\n1,10,12" pipe\n2,20,nut\n', [1, 2], [10, 20]),
    "json lines": ('{"x":1,"y":10}\n{"x":2,"y":20.5}\n', [1, 2], [10, 20.5]),
}


@pytest.mark.parametrize("case", READ)
def test_read(here, case):
    text, x, y = READ[case]
    assert read(here, text) == (x, y, 2)


@pytest.mark.parametrize(
    ("text", "message", "y"),
    [
        ("x,y\n1,10%\n2,20%\n", "divided by 100", [0.1, 0.2]),
        ("x,y\ns,kg\n1,10\n2,20\n", "row of units", [10, 20]),
        ("name,x,y\na,1,10\nb,2,20\nTotal,3,30\n", "row of totals", [10, 30]),
        ("x;y\n12.2023;1,5\n01.2024;2,5\n", "month.year", [2.5, 1.5]),
        ("x,y\n20240131,1\n20240201,2\n", "YYYYMMDD", [1, 2]),
    ],
)
def test_read_with_a_warning(here, text, message, y):
    with pytest.warns(GpaWarning, match=message):
        assert read(here, text)[1] == y


def test_stray_quotes_in_tsv_swallow_no_rows(here):
    text = 'item\tx\ty\nnut\t1\t10\n"Best buy\t2\t20\nnut\t3\t30\npipe 12"\t4\t40\nnut\t5\t50\n'
    assert read(here, text, "rows.tsv") == ([1, 5], [10, 50], 5)


@pytest.mark.parametrize(
    ("cell", "remedy"),
    [("unknown", "nullif(y, 'unknown')::DOUBLE"), ("20 kg", "replace(y, 'kg', '')::DOUBLE")],
)
def test_the_remedy_for_a_bad_cell_fits_its_cause(here, cell, remedy):
    (here / "rows.csv").write_text(f"x,y\n1,10\n\n2,{cell}\n3,30\n")
    with pytest.raises(GpaError, match="Line 4") as caught:
        gpasql.fit("rows.csv", "x", "y")
    assert remedy.replace("(y", "(column") in str(caught.value)
    assert gpasql.fit("rows.csv", "x", gpasql.SQL(remedy)).rows == 2 + cell[0].isdigit()


def test_two_currencies_are_not_added_up(here):
    with pytest.raises(GpaError, match="€20"):
        read(here, "x,y\n1,$10\n2,€20\n")


def test_versions_stay_apart_in_files_and_folders(here):
    frame = pl.DataFrame(
        {"x": [1, 2, 1, 2], "y": [1, 1, 9, 9], "ver": ["1.1", "1.1", "1.10", "1.10"]}
    )
    frame.write_csv("one.csv")
    for (version,), own in frame.group_by("ver"):
        for folder in ("csv", f"csv keys/ver={version}", f"ver=2/keys/ver={version}"):
            (here / folder).mkdir(parents=True, exist_ok=True)
        own.write_csv(f"csv/{version}.csv")
        own.drop("ver").write_csv(f"csv keys/ver={version}/rows.csv")
        own.drop("ver").write_parquet(f"ver=2/keys/ver={version}/rows.parquet")
    for source in ("one.csv", "csv", "csv keys", "ver=2/keys"):
        model = gpasql.fit(source, "x", "y", by="ver")
        assert model.predict([1, 1], by=["1.1", "1.10"]) == pytest.approx([1, 9])
    for source in ("csv/1.10.csv", "ver=2/keys/ver=1.10"):
        output = io.BytesIO()
        gpasql.predict(model, source, output)
        assert pl.read_csv(output.getvalue())["prediction"].to_list() == pytest.approx([9, 9])


@pytest.mark.parametrize(
    ("values", "groups"),
    [
        (["0000-00-00", "2024-01-01"], ["0000-00-00", "2024-01-01"]),
        (["NULL", "3"], [3, None]),
        (["NULL", "__HIVE_DEFAULT_PARTITION__"], ["NULL", None]),
        (["01", "1"], ["01", "1"]),
    ],
)
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_hive_values(here, values, groups, form):
    for value in values:
        (here / f"k={value}").mkdir()
        getattr(curve(20), f"write_{form}")(f"k={value}/rows.{form}")
    assert list(gpasql.fit(".", "x", "y", by="k").bandwidth) == groups


def test_other_formats(here, scripts):
    frame = curve(300)
    expected = gpasql.fit(frame, "x", "y", by="g")
    frame.write_ipc("rows.feather")
    frame.write_ipc_stream("rows.arrows")
    frame.write_ndjson("rows.jsonl")
    with pa.output_stream("rows.csv.zst", compression="zstd") as stream:
        stream.write(frame.write_csv().encode())
    for name in ("rows.feather", "rows.arrows", "rows.jsonl", "rows.csv.zst"):
        assert_same_model(gpasql.fit(name, "x", "y", by="g"), expected)
        gpasql.predict(expected, name, "out.parquet")
        assert pl.read_parquet("out.parquet").columns == [*frame.columns, "prediction"]
    command = [
        scripts / "gpasql",
        "fit",
        "-",
        "--x",
        "x",
        "--y",
        "y",
        "--by",
        "g",
        "-o",
        "m.parquet",
    ]
    subprocess.run(command, input=frame.write_csv().encode(), check=True, capture_output=True)
    assert_same_model(gpasql.load("m.parquet"), expected)


def test_formats_that_are_not_read_are_named(here):
    for name, inside in (("book.xlsx", "xl/workbook.xml"), ("rows.zip", "rows.csv")):
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr(inside, "x,y")
    duckdb.connect("rows.duckdb").close()
    for name, message in (
        ("book.xlsx", "Excel.*read_excel"),
        ("rows.zip", "zip.*Unpack"),
        ("rows.duckdb", "DuckDB.*connection="),
    ):
        with pytest.raises(GpaError, match=message):
            gpasql.fit(name, "x", "y")


def test_dates_that_follow_a_thousand_blanks(here):
    found = read(here, "x,y\n" + ",0\n" * 1200 + "2024-03-10,1\n2024-03-11,2\n")
    assert found == ([datetime(2024, 3, 10), datetime(2024, 3, 11)], [1, 2], 2)
