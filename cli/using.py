"""The commands that inspect a saved model or predict with it."""

import sys
from pathlib import Path
from typing import Annotated

import polars as pl
import typer
from typer import Argument, Option

import gpasql
from gpasql import GpaError

from . import flags, points, terminal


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
    if at and isinstance(model, gpasql.AdditiveModel):
        source = points.of_terms(model, at)
        columns = {"x": source.columns}
    elif at and isinstance(model, gpasql.Model):
        source = points.of_curves(model, at)
        dims = len(model.to_dict()["x"])
        columns = {"x": source.columns[:dims], "by": source.columns[dims:]}
    if (interval or simultaneous) and level is None:
        level = 0.95
    with (
        terminal.nulls_explained(),
        terminal.progress(wanted=bool(output) or not sys.stdout.isatty()),
    ):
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
    width = max(13, *(len(name) + 2 for name in scores))
    for name, value in scores.items():
        form = "," if isinstance(value, int) else ".6g"
        typer.echo(f"{name:<{width}}{'undefined' if value is None else format(value, form)}")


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
    if not isinstance(model, gpasql.Model):
        raise GpaError(
            f"{path} is an additive model, which has no groups. See its coefficients, or in Python "
            "model.terms[name].compare."
        )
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
        list[str] | None, Option(metavar="COL=VALUE", help="Hold a covariate of a surface here.")
    ] = None,
) -> None:
    """Draw a model: its curve and band, or a heat map for two covariates."""
    model = flags.model(path)
    output = output or path.removesuffix(Path(path).suffix) + ".png"
    gpasql.check_output(output, path)
    options = flags.given(kind="cv" if cv else None, scale=scale, at=flags.named("--at", at))
    if isinstance(model, gpasql.AdditiveModel) and (cv or at):
        raise GpaError("An additive model has one plot, of its terms. Leave out --cv and --at.")
    model.plot(output, simultaneous=simultaneous, **options)
    typer.echo(f"Wrote {output}.", err=True)
