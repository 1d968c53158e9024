"""The caller's settings, signals, threads and processes neither change a fit nor suffer from it."""

import subprocess
import sys
import threading

import duckdb
import numpy as np
import polars as pl
import pytest
from threadpoolctl import ThreadpoolController

import gpasql
from gpasql import SQL, GpaWarning
from gpasql._core import threads
from helpers.samples import assert_same_model, curve, split

FRAME = curve(600)


@pytest.fixture(scope="module")
def expected():
    return gpasql.fit(FRAME, "x", "y")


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


@pytest.mark.parametrize("kind", ["udf", "macro"])
def test_registering_again_after_a_rollback(expected, kind):
    with duckdb.connect() as con:
        con.execute("BEGIN")
        expected.register(con, kind=kind)
        con.execute("ROLLBACK")
        expected.register(con, kind=kind)
        assert con.sql("SELECT gpa_predict(0.5)").fetchall() == [(expected.predict(0.5)[0],)]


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
    monkeypatch.setattr(threads, "_blas", threads._blas.__wrapped__)  # without its cache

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
