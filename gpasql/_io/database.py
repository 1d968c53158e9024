"""gpasql's own DuckDB database, and good manners on the caller's."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import duckdb

from gpasql._core import progress
from gpasql._core.errors import GpaError, warn
from gpasql._core.write_sql import string

Connection = duckdb.DuckDBPyConnection
Relation = duckdb.DuckDBPyRelation

# This optimiser answers from footers, and some writers get those wrong.
_FOOTERS = "statistics_propagation"
_SETTINGS = f"""
SET GLOBAL TimeZone = 'UTC';
-- Local files gain nothing from reading ahead, and the buffers would double the memory.
SET GLOBAL async_threads = 0;
SET GLOBAL disabled_optimizers = '{_FOOTERS}';
"""
# Reading whole row groups would treble the memory, and take a third longer from the page cache.
_PAGE_BY_PAGE = "SET GLOBAL disable_parquet_prefetching = true"
#: The settings that change what a query means, and the values under which a fit runs.
_USUAL = {
    "TimeZone": "UTC",
    "Calendar": "gregorian",
    "default_collation": "",
    "default_order": "ASCENDING",
    "default_null_order": "NULLS_LAST",
    "integer_division": "false",
    "ieee_floating_point_ops": "true",
}
# DuckDB can say how far a query has come only while its bar is on, but need not print that.
_SILENT = "SET enable_progress_bar = false"
_REPORTING = "SET enable_progress_bar = true; SET enable_progress_bar_print = false"
_MANY_ROWS = 2**23
_users: set[int] = set()
# A connection runs one query at a time, and a caller may share theirs between threads.
borrowed = threading.RLock()
_opening = threading.Lock()


@cache
def _database(process: int, threads: int | None) -> Connection:
    """Opening a database takes longer than a small fit, so each process keeps one."""
    database = duckdb.connect(config={"threads": threads} if threads else {})
    database.execute(_SETTINGS)
    with suppress(duckdb.CatalogException):  # it only tunes, and a later DuckDB may drop it
        database.execute(_PAGE_BY_PAGE)
    return database


@contextmanager
def private(threads: int | None = None) -> Iterator[Connection]:
    """A connection that nothing else uses."""
    with _opening:
        connection = _database(os.getpid(), threads).cursor()
    try:
        connection.execute(_REPORTING if progress.watched() else _SILENT)
        with interruptible(connection):
            yield connection
    finally:
        connection.close()


def expect_rows(connection: Connection, rows: float) -> None:
    """Index aggregates by cell number, in place of hashing it, if enough rows repay the table."""
    if rows > _MANY_ROWS:
        connection.execute("SET SESSION perfect_ht_threshold = 18")


def thread_count(connection: Connection | None) -> int:
    """How many threads a query may use. A caller's relation does not say."""
    if connection is None:
        return os.cpu_count() or 1
    return int(connection.sql("SELECT current_setting('threads')").fetchall()[0][0])


def refuse_forks() -> None:
    """Polars' and DuckDB's threads do not survive a fork, and a fit would wait on them forever."""
    _users.add(os.getpid())
    if len(_users) > 1:
        raise GpaError(
            "This process was forked after gpasql had run in its parent. Start processes with "
            "'spawn' instead: multiprocessing.get_context('spawn')."
        )


@contextmanager
def interruptible(connection: Connection | None) -> Iterator[None]:
    """DuckDB reports Ctrl-C as an ordinary error, which a grid search would score and pass over."""
    try:
        yield
    except (RuntimeError, duckdb.InterruptException) as error:
        if isinstance(error, RuntimeError) and str(error) != "Query interrupted":
            raise
        if connection:  # its other threads would go on to the end of the query
            connection.interrupt()
        raise KeyboardInterrupt from None


@contextmanager
def usual_settings(connection: Connection) -> Iterator[None]:
    """Put the caller's settings aside for the block."""

    def current() -> dict[str, str]:
        listed = ", ".join(f"current_setting('{name}')::VARCHAR" for name in _USUAL)
        return dict(zip(_USUAL, connection.sql(f"SELECT {listed}").fetchall()[0], strict=True))

    changed = {
        name: value
        for name, value in current().items()
        if value not in (_USUAL[name], "ASC", "Etc/UTC")
    }
    for name in changed:
        connection.execute(f"SET SESSION {name} = {string(_USUAL[name])}")
    try:
        yield
    finally:
        try:
            for name, value in changed.items():
                connection.execute(f"RESET SESSION {name}")
                if current()[name] != value:
                    connection.execute(f"SET SESSION {name} = {string(value)}")
        except duckdb.TransactionException:
            again = "; ".join(f"SET {name} = {string(value)}" for name, value in changed.items())
            warn(
                "The transaction failed before your settings could be put back. After ROLLBACK, "
                f"run: {again}"
            )


@contextmanager
def distrusting_footers(connection: Connection) -> Iterator[None]:
    """Turn the optimiser that answers from footers off in the caller's database, for the block."""
    with connection.cursor() as cursor:  # outside their transaction, which may fail meanwhile
        ((before,),) = cursor.sql("SELECT current_setting('disabled_optimizers')").fetchall()
        with suppress(duckdb.InvalidInputException):  # the configuration may be locked
            cursor.execute("SET disabled_optimizers = ?", [f"{before},{_FOOTERS}".lstrip(",")])
        try:
            yield
        finally:
            with suppress(duckdb.InvalidInputException):
                cursor.execute("SET disabled_optimizers = ?", [before])


def unregister(connection: Connection, name: str) -> None:
    with suppress(duckdb.TransactionException):  # rolling back removes it
        connection.unregister(name)


@contextmanager
def watching(connection: Connection | None, step: str) -> Iterator[None]:
    """Report the progress of the query that the block runs, if anyone is listening."""
    progress.report(step)
    if connection is None or not progress.watched():
        yield
        return
    finished = threading.Event()

    def poll() -> None:
        while not finished.wait(0.1):
            if (percent := connection.query_progress()) >= 0:
                progress.report(step, percent, 100)

    poller = threading.Thread(target=poll, daemon=True)
    poller.start()
    try:
        yield
    finally:
        finished.set()
        poller.join()


def explained(error: Exception, what: str, remedy: str) -> GpaError:
    """DuckDB's own words, without its quotation of our statement."""
    cause = " ".join(str(error).split("\n\nLINE ")[0].split())
    return GpaError(f"{what}: {cause.rstrip('.')}. {remedy}")
