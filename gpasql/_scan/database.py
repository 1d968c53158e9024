"""gpasql's own DuckDB database, and the one place where a query is run."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import duckdb

from gpasql._core import progress
from gpasql._core.errors import GpaError

Connection = duckdb.DuckDBPyConnection
Relation = duckdb.DuckDBPyRelation

_SETTINGS = """
SET GLOBAL TimeZone = 'UTC';
-- Index aggregate states directly by cell number, which is a third faster than hashing it.
SET GLOBAL perfect_ht_threshold = 18;
-- Local files gain nothing from reading ahead, and the buffers would double the memory.
SET GLOBAL async_threads = 0;
"""
# A connection runs one query at a time, and a caller may share theirs between threads.
borrowed = threading.RLock()
_opening = threading.Lock()


@cache
def _database(process: int, threads: int | None) -> Connection:
    """Opening a database takes longer than a small fit, so each process keeps one."""
    database = duckdb.connect(config={"threads": threads} if threads else {})
    database.execute(_SETTINGS)
    return database


@contextmanager
def private(threads: int | None = None) -> Iterator[Connection]:
    """A connection that nothing else uses."""
    with _opening:
        connection = _database(os.getpid(), threads).cursor()
    try:
        shown = progress.watched()
        connection.execute(f"SET enable_progress_bar = {shown}; SET enable_progress_bar_print = 0")
        yield connection
    finally:
        connection.close()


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
