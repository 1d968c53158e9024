"""What the user sees besides results: errors, warnings, progress and the SQL that ran."""

import json
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import BufferingHandler
from typing import Any

import typer

import gpasql

_INTERRUPTED = 130
_DUCKDB_INTERRUPT = "Query interrupted"


@contextmanager
def friendly() -> Iterator[None]:
    """Turn whatever a user can cause into one line on stderr and an exit status."""
    seen: set[str] = set()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            typer.echo(f"Warning: {message}", err=True)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", gpasql.GpaWarning)
            warnings.showwarning = show_warning
            yield
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        _discard_stdout()
        raise typer.Exit(0) from None
    except (KeyboardInterrupt, RuntimeError) as error:  # `gpasql sql` runs DuckDB itself
        if isinstance(error, RuntimeError) and str(error) != _DUCKDB_INTERRUPT:
            raise
        _fail("Interrupted. Any earlier output file is unchanged.", _INTERRUPTED)
    except gpasql.GpaError as error:
        _fail(str(error))
    except MemoryError:
        _fail("Out of memory. Use a smaller grid, or fewer groups or covariates.")
    except OSError as error:
        _discard_stdout()
        _fail(f"{error}. Check the path, its permissions and the free space.")


def _fail(message: str, status: int = 1) -> None:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(status)


def _discard_stdout() -> None:
    """Python flushes stdout as it exits, and would fail a second time."""
    with suppress(OSError):
        target = sys.stdout.fileno()
        os.dup2(os.open(os.devnull, os.O_WRONLY), target)


@contextmanager
def _listening(name: str, handler: logging.Handler) -> Iterator[None]:
    logger = logging.getLogger(name)
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)


@contextmanager
def progress(wanted: bool = True) -> Iterator[None]:
    """A progress bar on stderr while the block runs, if that is a terminal."""
    if not (wanted and sys.stderr.isatty()):
        yield
        return
    from .progress_bar import ProgressBar  # Rich is slow to import, and a script never needs it

    bar = ProgressBar()
    with bar.display, _listening("gpasql.progress", bar):
        yield


@contextmanager
def working(show_sql: bool, as_json: bool) -> Iterator[None]:
    """Progress or, if asked for, each statement as it runs. JSON keeps stdout to itself."""
    if not show_sql:
        with progress():
            yield
        return
    handler = logging.StreamHandler(sys.stderr if as_json else sys.stdout)
    handler.terminator = "\n\n"
    with _listening("gpasql.sql", handler):
        yield


@contextmanager
def nulls_explained() -> Iterator[None]:
    """After the block's own output, says on stderr which rows got no prediction."""
    held = BufferingHandler(sys.maxsize)
    with _listening("gpasql.nulls", held):
        yield
    sys.stdout.flush()
    for record in held.buffer:
        typer.echo(record.getMessage(), err=True)


def show(result: gpasql.Model | gpasql.AdditiveModel | gpasql.Sketch, as_json: bool) -> None:
    if as_json:
        show_json(result.to_dict())
    else:
        text, encoding = result.summary(), sys.stdout.encoding or "utf-8"
        if not "⣿".encode(encoding, "ignore"):  # keep the facts, and leave out the chart
            is_table = isinstance(result, gpasql.AdditiveModel)
            text = re.sub("[▁-█]", "", text) if is_table else text.split("\n\n")[0]
        typer.echo(text.encode(encoding, "replace").decode(encoding))


def show_json(data: dict[str, Any]) -> None:
    typer.echo(json.dumps(data, indent=2))
