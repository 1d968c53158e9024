"""The commands that inspect a saved model or predict with it."""

import re
import sys
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from typing import Annotated

import polars as pl
import typer
from typer import Argument, Option

import gpasql
from gpasql import GpaError

from . import flags, terminal


def predict(
    path: flags.ModelPath,
    sources: flags.OptionalSources = None,
    at: Annotated[
        list[str] | None,
        Option(metavar="VALUE", help="A point instead of files: X, or X1,X2,GROUP. Repeatable."),
    ] = None,
    output: Annotated[
        str | None, flags.output("A .parquet, .csv or .tsv; else CSV on stdout.")
    ] = None,
    interval: Annotated[bool, Option("--interval", help="Add se, lower and upper.")] = False,
    level: Annotated[float | None, Option(help="The band's level (default 0.95).")] = None,
    simultaneous: flags.Simultaneous = False,
    x: flags.X = None,
    x_sql: flags.XSql = None,
    by: flags.By = None,
    by_sql: flags.BySql = None,
) -> None:
    """Add a `prediction` column to rows. Columns default to those of the fit.

    Example: gpasql predict delay.parquet data/flights -o predicted.parquet
    """
    model = flags.model(path)
    if bool(sources) == bool(at):
        raise GpaError("Say where to predict: name data files or use --at VALUE, but not both.")
    if output:
        gpasql.check_output(output, path)
    source: list[str] | pl.DataFrame = sources or []
    columns = flags.given(x=flags.terms(x, x_sql), by=flags.terms(by, by_sql))
    if at:
        source = _points(model, at)
        dims = len(model.to_dict()["x"])
        columns = {"x": source.columns[:dims], "by": source.columns[dims:]}
    if (interval or simultaneous) and level is None:
        level = 0.95
    with terminal.progress(wanted=bool(output) or not sys.stdout.isatty()):
        rows = gpasql.predict(
            model,
            source,
            output or sys.stdout.buffer,
            level=level,
            simultaneous=simultaneous,
            **columns,
        )
    if output:
        typer.echo(f"Wrote {rows:,} rows to {output}.", err=True)


def evaluate(
    path: flags.ModelPath,
    sources: flags.Sources,
    x: flags.X = None,
    y: flags.Y = None,
    x_sql: flags.XSql = None,
    y_sql: flags.YSql = None,
    by: flags.By = None,
    by_sql: flags.BySql = None,
    as_json: flags.Json = False,
) -> None:
    """Measure a model's error on data files. Columns default to those of the fit.

    Example: gpasql evaluate delay.parquet data/flights/month=12
    """
    model = flags.model(path)
    columns = flags.given(
        x=flags.terms(x, x_sql), y=flags.term("y", y, y_sql), by=flags.terms(by, by_sql)
    )
    with terminal.progress():
        scores = gpasql.evaluate(model, sources, **columns)
    if as_json:
        terminal.show_json(scores)
        return
    for name, value in scores.items():
        shown = (
            "undefined"
            if value is None
            else f"{value:,}"
            if isinstance(value, int)
            else f"{value:.6g}"
        )
        typer.echo(f"{name:<{max(13, *(len(key) + 2 for key in scores))}}{shown}")


def compare(
    path: flags.ModelPath,
    first: Annotated[str, Argument(metavar="GROUP", help="A group: G, or G1,G2 for two columns.")],
    second: Annotated[str, Argument(metavar="OTHER", help="The group to subtract.")],
    output: Annotated[str | None, flags.output("Save the difference here, as a model.")] = None,
    plot: flags.Plot = None,
    simultaneous: flags.Simultaneous = False,
    as_json: flags.Json = False,
) -> None:
    """One group's curve less another's, with its band.

    Example: gpasql compare airports.parquet EWR JFK --plot gap.png
    """
    model = flags.model(path)
    flags.check_outputs(output, plot, simultaneous, path)
    facts = model.to_dict()
    is_one = len(facts["by"]) - isinstance(facts["quantile"], list) == 1
    groups = ([text] if is_one else flags.cells(text) for text in (first, second))
    gap = model.compare(*([cell or None for cell in cells] for cells in groups))
    if output:
        gap.save(output)
    terminal.show(gap, as_json)
    if plot:
        gap.plot(plot, simultaneous=simultaneous)


def info(
    path: Annotated[str, Argument(metavar="FILE", help="A saved model or sketch.")],
    as_json: flags.Json = False,
) -> None:
    """Describe a saved model or sketch."""
    terminal.show(gpasql.load(path), as_json)


def plot(
    path: flags.ModelPath,
    output: Annotated[str | None, flags.output("A .png, .svg or .pdf; else MODEL.png.")] = None,
    cv: Annotated[bool, Option("--cv", help="Plot the error against the bandwidth.")] = False,
    simultaneous: flags.Simultaneous = False,
    scale: Annotated[str, Option(help="Of x's axis: auto, linear or log.")] = "auto",
    at: Annotated[
        list[str] | None, Option(metavar="COL=VALUE", help="Hold a third or fourth covariate here.")
    ] = None,
) -> None:
    """Draw a model: its curve and band, or a heat map for two covariates."""
    model = flags.model(path)
    output = output or path.removesuffix(Path(path).suffix) + ".png"
    gpasql.check_output(output, path)
    held = {name: value for name, _, value in (text.rpartition("=") for text in at or [])}
    options = flags.given(kind="cv" if cv else None, scale=scale, at=held or None)
    model.plot(output, simultaneous=simultaneous, **options)
    typer.echo(f"Wrote {output}.", err=True)


def _points(model: gpasql.Model, texts: list[str]) -> pl.DataFrame:
    """The values of --at as a frame: the covariates, and then the groups."""
    facts = model.to_dict()
    dims, groups = len(facts["x"]), len(facts["by"])
    labels = [*facts["x"], *facts["by"]]
    rows = [flags.cells(text) for text in texts]
    if isinstance(facts["quantile"], list) and any(len(row) != len(labels) for row in rows):
        labels.pop()  # with no quantile named, each gets a column
    if len(labels) == 1:
        rows = [[cell] for row in rows for cell in row]
    if any(len(row) != len(labels) for row in rows):
        raise GpaError(
            f"Each --at needs {len(labels)} values with commas between: {', '.join(labels)}."
        )
    types = model.grid.dtypes[groups : groups + dims]
    columns = []
    for i, (label, cells) in enumerate(zip(labels, zip(*rows, strict=True), strict=True)):
        name = f"{label}_group" if label in labels[:i] else label
        if i < dims:
            values = [_value(cell.strip(), types[i], label) for cell in cells]
            columns.append(pl.Series(name, values, types[i]))
        elif isinstance(facts["quantile"], list) and i == dims + groups - 1:
            columns.append(
                pl.Series(name, [_value(cell, pl.Float64(), label) for cell in cells], pl.Float64)
            )
        else:
            columns.append(pl.Series(name, [cell or None for cell in cells], pl.String))
    return pl.DataFrame(columns)


def _value(text: str, kind: pl.DataType, label: str) -> float | datetime | time | timedelta | None:
    if text.lower() in ("", "null"):
        return None
    try:
        if not kind.is_temporal():
            return float(text)
        if kind == pl.Time:
            return time.fromisoformat(text)
        if kind == pl.Duration:
            return _duration(text)
        moment = datetime.fromisoformat(text)
    except ValueError:
        wanted = "a date or time, such as 2013-06-01T12:00" if kind.is_temporal() else "a number"
        wanted = (
            "a time, such as 09:30"
            if kind == pl.Time
            else "a duration, such as 90s"
            if kind == pl.Duration
            else wanted
        )
        raise GpaError(f"Cannot read --at {text!r}. Give {wanted} for {label}.") from None
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _duration(text: str) -> timedelta:
    units = {
        "w": "weeks",
        "d": "days",
        "h": "hours",
        "m": "minutes",
        "s": "seconds",
        "ms": "milliseconds",
        "us": "microseconds",
    }
    form = r"([\d.]+)\s*(ms|us|[wdhms])\s*"
    if re.sub(form, "", text):
        raise ValueError(text)
    return sum(
        (timedelta(**{units[unit]: float(n)}) for n, unit in re.findall(form, text)), timedelta()
    )
