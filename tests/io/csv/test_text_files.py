"""CSV and TSV as people and spreadsheets save them."""

import gzip
import io
import json

import numpy as np
import polars as pl
import pytest

import gpasql
from gpasql import SQL, GpaError, GpaWarning
from helpers.samples import assert_same_model, curve

FRAME = curve(200).select(
    (pl.col("x") * 5000).round(2), pl.col("y").round(2), größe=pl.lit("Zürich")
)
CLEAN = FRAME.write_csv()


def lines(separator, number):
    rows = (separator.join([number(x), number(y), g]) for x, y, g in FRAME.rows())
    return "\n".join([separator.join(FRAME.columns), *rows]) + "\n"


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "clean": CLEAN.encode(),
    "tabs": lines("\t", str).encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": lines("\t", str).replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": lines(";", lambda v: str(v).replace(".", ",")).encode(),
    "european thousands": lines(";", european).encode(),
    "quoted thousands": lines(",", lambda v: f'"{v:,.2f}"').encode(),
    "spaced thousands": lines(";", lambda v: european(v).replace(".", "\u00a0")).encode(),
    "title": f"Report, May 2024\n\n{CLEAN}".encode(),
    "padded title": f"Report,,\n,,\n{CLEAN}".encode(),
    "separator hint": ("sep=;\n" + lines(";", str)).encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n").encode(),
    "padded cells": lines(" , ", lambda v: f"  {v}").encode(),
    "trailing separator": CLEAN.replace("\n", ",\n").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_result(here, form):
    (here / "rows.csv").write_bytes(FORMS[form])
    model = gpasql.fit("rows.csv", "x", "y", by="größe")
    assert_same_model(model, gpasql.fit(FRAME, "x", "y", by="größe"))
    assert model.dropped == 0
    output = io.BytesIO()
    gpasql.predict(model, "rows.csv", output)
    assert pl.read_csv(output.getvalue()).equals(
        FRAME.with_columns(prediction=model.predict(FRAME))
    )


def test_missing_markers_are_counted_and_labels_stay_text(here):
    (here / "rows.csv").write_text(
        "x,y,code,region\n1,1,007,NA\n2,3,010,EU\nNA,1,,EU\n3,#N/A,1,NA\n"
    )
    model = gpasql.fit("rows.csv", "x", "y")
    assert (model.rows, model.dropped) == (2, 2)
    gpasql.predict(model, "rows.csv", "out.parquet")
    written = pl.read_parquet("out.parquet")
    assert written["code"].to_list() == ["007", "010", None, "1"]
    assert written["region"].to_list() == ["NA", "EU", "EU", "NA"]


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("x\ty\n1.500\t1\n2.250\t2\n", [1.5, 2.25]),
        ("x;y\n1.500;1,5\n2.250;2\n", [1500, 2250]),
        ("x;y\n1 500;1\n2e3;2\n", [1500, 2000]),
        ('x,y\n"1,500",1\n999,2\n', [999, 1500]),
        ('x,y\n"1 000,500",1\n"2 000,250",2\n', [1000.5, 2000.25]),
    ],
)
def test_three_digits_after_a_mark(here, text, ends):
    (here / "rows.csv").write_text(text)
    assert gpasql.fit("rows.csv", "x", "y", grid=2).to_dict()["bounds"] == ends


def test_another_code_page_gets_a_warning(here):
    (here / "rows.csv").write_bytes("x,y,city\n1,1,Москва\n2,2,Москва\n".encode("cp1251"))
    with pytest.warns(gpasql.GpaWarning, match="garbled"):
        gpasql.fit("rows.csv", "x", "y")


def test_a_late_decimal_is_not_rounded(here):
    frame = pl.DataFrame({"x": [*np.arange(30_000.0) % 10, 4.4], "y": [*np.zeros(30_000), 1e5]})
    (here / "rows.csv").write_text(frame.write_csv().replace(".0", ""))
    assert_same_model(gpasql.fit("rows.csv", "x", "y"), gpasql.fit(frame, "x", "y"))


def test_one_column_keeps_its_blank_lines(here, delay):
    (here / "rows.csv").write_text("dep_hour\n7,5\n\n9\nNaN\ninf\n")
    gpasql.predict(delay, "rows.csv", "out.tsv.gz")
    found = pl.read_csv("out.tsv.gz", separator="\t")["prediction"]
    np.testing.assert_array_equal(found, delay.predict([7.5, None, 9, None, None]))


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-03-01", "2024-03-13"],
        ["2024-03-01 00:00", "2024-03-13T00:00:00.000"],
        ["2024-03-01T02:00:00+02:00", "2024-03-13T00:00:00Z"],
        ["01.03.2024", "13.03.2024"],
        ["3/1/2024", "3/13/2024"],
        ["01/03/2024", "13/03/2024"],
    ],
)
def test_dates(here, cells):
    (here / "rows.csv").write_text(f"x,y\n{cells[0]},1\n{cells[1]},2\n")
    bounds = gpasql.fit("rows.csv", "x", "y", bandwidth="1d", grid=2).to_dict()["bounds"]
    assert [end[:19] for end in bounds] == ["2024-03-01T00:00:00", "2024-03-13T00:00:00"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n" + "1,2\n" * 3000 + "2,twelve\n", "Line 3002 .* 'twelve'"),
        ("title\nx,y\n1,2\n2,5%\n", "Line 4 .* '5%'"),
        ("x;y\n1.234;1\n2.345;2\n", "ambiguous"),
        ("x;y\n1,5;1\n2.5;2\n", "Line 3"),
        ("x,y\n01/02/2024,1\n03/04/2024,2\n", "ambiguous"),
        ("x,y\n1,2\n1,5,2\n", "Line 3 .* more cells"),
        ("1,2\n3,4\n", "no header"),
        ("x,x,y\n1,2,3\n", "two columns"),
        ('x,y\n1,"2\n3,4\n', "quotes"),
        ("x,y\n", "no usable row"),
        ("", "no data"),
        ("PK\3\4\0\0\0\1\2", "not Parquet"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_read_is_explained(here, text, message):
    (here / "rows.csv").write_text(text)
    with pytest.raises(GpaError, match=message) as caught:
        gpasql.fit("rows.csv", "x", "y")
    assert "rows.csv" in str(caught.value) or message == "no usable row"


def test_a_folder_of_text_files_with_hive_keys(here):
    for key, form in enumerate(("clean", "decimal commas")):
        (here / f"k={key}").mkdir()
        (here / f"k={key}" / "rows.csv").write_bytes(FORMS[form])
    model = gpasql.fit(".", gpasql.SQL("x / 2"), "y", by="k")
    assert model.bandwidth == dict.fromkeys((0, 1), gpasql.fit(FRAME, "x", "y").bandwidth / 2)


def test_text_beside_parquet_is_not_counted_twice(here):
    FRAME.write_parquet("rows.parquet")
    FRAME.write_csv("export.csv")
    with pytest.warns(gpasql.GpaWarning, match=r"export\.csv"):
        assert gpasql.fit(".", "x", "y").rows == 200


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_header_of_several_lines(here, end):
    lines = ['x,y,"note', "(free", 'text)"', *(f"{i},{i * i},a" for i in range(10))]
    (here / "a.csv").write_bytes(end.join(lines).encode())
    model = gpasql.fit("a.csv", "x", "y", bandwidth=3)
    assert model.rows == gpasql.predict(model, "a.csv", "out.csv") == 10


def test_a_stray_word_does_not_turn_a_control_into_a_fixed_effect(here):
    rows = curve(600).select("x", "y", z=pl.col("w").round(2)).to_dicts()
    rows[400]["z"] = "#DIV/0!"
    (here / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (here / "a.csv").write_text("x,y,z\n" + "\n".join(f"{r['x']},{r['y']},{r['z']}" for r in rows))
    for name, line in (("a.jsonl", 401), ("a.csv", 402)):
        with pytest.raises(GpaError, match=f"Line {line} of .*#DIV/0!.*TRY_CAST"):
            gpasql.fit(name, "x", "y", controls="z")
        assert gpasql.fit(name, "x", "y", controls=SQL('TRY_CAST("z" AS DOUBLE)')).rows == 599
    curve(600).with_columns(z=pl.Series(["1", "2", "3", "4+"] * 150)).write_csv("levels.csv")
    assert gpasql.fit("levels.csv", "x", "y", controls="z").coefficients.height == 3


def test_text_that_was_refused(here):
    (here / "a.jsonl").write_text(curve(600).write_ndjson(), encoding="utf-16")
    assert_same_model(gpasql.fit("a.jsonl", "x", "y"), gpasql.fit(curve(600), "x", "y"))
    (here / "a.csv").write_text("id,x,y\n,,$\n" + "".join(f"1,{i},{i}.5\n" for i in range(30)))
    with pytest.warns(GpaWarning, match="units"):
        assert gpasql.fit("a.csv", "x", "y").rows == 30
    (here / "b.csv").write_text("x,y\n")
    with pytest.raises(GpaError, match="no usable row"):
        gpasql.fit("b.csv", "x", "y", bandwidth="14d")
