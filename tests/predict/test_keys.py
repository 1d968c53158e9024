"""A key and an x mean the same to the scan and to every predictor, whatever their type."""

import datetime as dt
import uuid
import warnings
from decimal import Decimal

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import gpasql
from gpasql import SQL, GpaError, GpaWarning
from helpers.samples import curve
from helpers.typed_values import KEYS, PLACES, rows_of

AUTO = {"bandwidth": "auto"}


def every_prediction(model, rows, columns, here):
    """By predictor. `columns` are the SQL function's arguments."""
    model.save(here / "model.parquet")
    saved, is_additive = (
        gpasql.load(here / "model.parquet"),
        isinstance(model, gpasql.AdditiveModel),
    )
    found = {"numpy": model.predict(rows), "saved": saved.predict(rows)}
    if "halffloat" in str(rows["k"].type):  # DuckDB has no such type
        rows = rows.set_column(2, "k", rows["k"].cast(pa.float32()))
    for kind in ("udf", "macro"):
        with duckdb.connect() as con:
            saved.register(con, kind=kind)
            found[kind] = (
                con.from_arrow(rows.select(columns))
                .project(f"gpa_predict({', '.join(columns)})")
                .pl()[:, 0]
            )
    if not any(isinstance(kind, pa.BaseExtensionType) for kind in rows.schema.types):
        given = pl.struct(columns) if is_additive else pl.col(columns[0])
        found["polars"] = pl.DataFrame(rows.select(columns)).select(given.gpa.predict(saved))[:, 0]
    return {name: np.asarray(values, dtype=float) for name, values in found.items()}


def assert_agree(model, rows, columns, here):
    found = every_prediction(model, rows, columns, here)
    for name, values in found.items():
        np.testing.assert_allclose(values, found["numpy"], rtol=1e-9, atol=1e-9, err_msg=name)
        # Each key has its own height, so one that is lost or joined to another shows.
        np.testing.assert_allclose(values, rows["y"], atol=0.3, err_msg=name)


#: Keys that cannot be told apart, or written, are refused.
REFUSED = {"endless date", "long fraction", "huge id", "binary", "list", "time of day"}


@pytest.mark.parametrize("key", KEYS)
def test_every_type_of_group(key, here):
    rows = rows_of(key, "double")
    if key in REFUSED:
        with pytest.raises(GpaError, match=r"\bk\b"):
            gpasql.fit(rows, "x", "y", by="k", bandwidth=1, degree=1)
    else:
        model = gpasql.fit(rows, "x", "y", by="k", bandwidth=1, degree=1)
        assert len(model.bandwidth) == len(set(rows["key_number"].to_pylist()))
        assert_agree(model, rows, ["x", "k"], here)


@settings(max_examples=30, phases=[Phase.generate])
@given(
    st.sampled_from(sorted(KEYS)),
    st.sampled_from(sorted(PLACES)),
    st.sampled_from(["group", "factor"]),
    st.sampled_from([None, *sorted(KEYS)]),
    st.booleans(),
)
def test_any_types_together(tmp_path_factory, key, place, role, cluster, is_stored):
    here, rows = tmp_path_factory.mktemp("types"), rows_of(key, place, cluster, role == "factor")
    assume((key, role) != ("time of day", "factor"))  # it stays a curve
    source = rows
    if is_stored and role == "group":
        source = here / "rows.parquet"
        pq.write_table(rows, source)
    try:
        with warnings.catch_warnings(action="ignore", category=GpaWarning):
            if role == "group":
                model = gpasql.fit(source, "x", "y", by="k", cluster=cluster and "c", **AUTO)
            else:
                model = gpasql.additive(source, ["x", "k"], "y", cluster=cluster and "c")
    except GpaError:
        assert {key, cluster} & REFUSED
    else:
        assert_agree(model, rows, ["x", "k"], here)


@pytest.mark.parametrize("kind", ["DECIMAL(38, 0)", "HUGEINT", "UHUGEINT", "DECIMAL(38, 2)"])
def test_long_ids_stay_apart_as_clusters(kind):
    frame = curve(6000).with_columns(user=pl.int_range(pl.len()) // 2)
    model = gpasql.fit(frame, "x", "y", cluster=SQL(f"(1000000000000000000 + user)::{kind}"))
    assert "clusters    3,000" in model.summary()


@pytest.mark.parametrize("kind", ["UUID", "HUGEINT", "BIGNUM", "TIMESTAMP_NS", "TIMETZ", "BIT"])
def test_duckdbs_own_types_as_groups(kind):
    texts = {
        "UUID": [str(uuid.UUID(int=n)) for n in (0, 2**128 - 1)],
        "TIMESTAMP_NS": ["2020-01-01 00:00:00.000001", "2020-01-01 00:00:00.000002999"],
        "TIMETZ": ["01:00:00+00", "02:00:00+00"],
    }.get(kind, ["1000000000000000000", "1000000000000000001"])
    con = duckdb.connect()
    con.execute(
        f"CREATE TABLE t AS SELECT (i // 2)::DOUBLE x, i % 2 y, {texts}[1 + i % 2]::{kind} k "
        "FROM range(200) r(i)"
    )
    if kind in ("BIGNUM", "TIMETZ", "BIT"):
        with pytest.raises(GpaError, match="convert it"):
            gpasql.fit("t", "x", "y", by="k", connection=con)
        return
    model = gpasql.fit("t", "x", "y", by="k", connection=con)
    for how in ("udf", "macro"):
        model.register(con, kind=how)
        assert con.sql("SELECT count(*) FROM t WHERE gpa_predict(x, k) = y").fetchall() == [(200,)]


def test_yes_and_no_are_levels_to_a_reader_that_makes_them_booleans(here, shell):
    frame = curve(400).with_columns(
        paid=pl.when(pl.col("w") > 2).then(pl.lit("Yes")).otherwise(pl.lit("No"))
    )
    frame.write_csv("rows.csv")
    for model in (
        gpasql.additive("rows.csv", ["x", "paid"], "y"),
        gpasql.fit("rows.csv", "x", "y", by="paid"),
    ):
        query = "SELECT gpa_predict(x, paid), typeof(paid) FROM 'rows.csv'"
        found = pl.read_csv(shell(model.to_sql() + query))
        assert found[0, 1] == "BOOLEAN"
        np.testing.assert_allclose(found[:, 0], model.predict(frame))
        np.testing.assert_allclose(
            model.predict(frame.with_columns(pl.col("paid") == "Yes")), model.predict(frame)
        )
    rate = gpasql.fit("rows.csv", "w", "paid", bandwidth=0.2)
    assert rate.predict([1, 2.8]).tolist() == pytest.approx([0, 1])


def test_a_struct_counts_by_order_and_says_so():
    frame = curve(500).rename({"x": "u", "w": "v"})
    surface, one = gpasql.fit(frame, ["u", "v"], "y"), gpasql.additive(frame, "u", "y")
    with pytest.warns(GpaWarning, match="has v, u, and the model takes u, v"):
        pl.struct("v", "u").gpa.predict(surface)
    for given_as in (pl.struct("u"), pl.col("u")):
        np.testing.assert_allclose(
            frame.select(given_as.gpa.predict(one))[:, 0], one.predict(frame)
        )


def test_an_additive_model_takes_plain_lists():
    model = gpasql.additive(curve(x=np.linspace(0, 1, 500)), ["x", "g"], "y")
    mixed = model.predict({"x": [0, 0.5], "g": "a"})
    np.testing.assert_array_equal(mixed, model.predict({"x": [0.0, 0.5], "g": ["a", "a"]}))
    with pytest.raises(GpaError, match="differ in length"):
        model.predict({"x": [0, 0.5, 1], "g": ["a", "b"]})


def test_python_values_find_their_groups():
    for key, value in (
        ("duration in ms", dt.timedelta(seconds=90)),
        ("long id", 10**18 + 1),
        ("long id", Decimal(10**18 + 1)),
        ("unsigned", 2**64 - 1),
        ("double", -0.0),
    ):
        rows = rows_of(key, "double")
        model = gpasql.fit(rows, "x", "y", by="k", bandwidth=1, degree=1)
        (number,) = {
            n for k, n in zip(rows["k"], rows["key_number"], strict=True) if k.as_py() == value
        }
        assert model.predict(0.5, by=value)[0] == pytest.approx(number.as_py() + 0.5, abs=0.2)


@pytest.mark.parametrize("odd", ["Cafe\u0301", "café", " Café"])
def test_a_rare_spelling_gets_a_warning(odd):
    frame = curve(600).with_columns(g=pl.Series([odd] * 10 + ["Café", "Tea"] * 295))
    for options in ({"by": "g"}, {"controls": "g"}):
        with pytest.warns(GpaWarning, match="only in case, padding or Unicode form"):
            gpasql.fit(frame, "x", "y", **options)
    gpasql.fit(frame.with_columns(g=pl.Series([odd, "Café"] * 300)), "x", "y", by="g")
