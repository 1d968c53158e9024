"""The flags that commands share, and how their text becomes the library's arguments."""

import csv
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import gpasql
from gpasql import SQL, GpaError


def _data(name: str, metavar: str, help: str) -> Any:
    return Option(name, metavar=metavar, help=help, rich_help_panel="Data", show_default=False)


def _method(name: str, metavar: str, help: str) -> Any:
    return Option(name, metavar=metavar, help=help, rich_help_panel="Method", show_default=False)


def output(help: str) -> Any:
    return Option("--output", "-o", metavar="FILE", help=help, show_default=False)


_SOURCES = "Parquet or CSV files, folders or globs, also on s3://; or - for stdin."
Sources = Annotated[list[str], Argument(metavar="SOURCE", help=_SOURCES)]
OptionalSources = Annotated[list[str] | None, Argument(metavar="SOURCE", help=_SOURCES)]
ModelPath = Annotated[str, Argument(metavar="MODEL", help="A model saved by `gpasql fit -o`.")]

X = Annotated[list[str] | None, _data("--x", "COL", "A covariate. Repeat it for up to four.")]
XSql = Annotated[list[str] | None, _data("--x-sql", "SQL", "A covariate as SQL, after any --x.")]
Y = Annotated[str | None, _data("--y", "COL", "The response.")]
YSql = Annotated[str | None, _data("--y-sql", "SQL", "The response as SQL.")]
By = Annotated[list[str] | None, _data("--by", "COL", "A column whose groups each have a curve.")]
BySql = Annotated[list[str] | None, _data("--by-sql", "SQL", "A group as SQL, after any --by.")]
Weights = Annotated[str | None, _data("--weights", "COL", "A column of non-negative weights.")]
Counts = Annotated[str | None, _data("--counts", "COL", "How many rows each row stands for.")]
Sd = Annotated[str | None, _data("--sd", "COL", "With --counts, their standard deviation of y.")]
Where = Annotated[str | None, _data("--where", "SQL", "A condition that rows must meet.")]
Control = Annotated[
    list[str] | None, _data("--control", "COL", "A column to hold equal. Repeatable.")
]
ControlSql = Annotated[list[str] | None, _data("--control-sql", "SQL", "A control as SQL.")]
Cluster = Annotated[
    str | None, _data("--cluster", "COL", "Rows that share its value may be dependent.")
]
ClusterSql = Annotated[str | None, _data("--cluster-sql", "SQL", "The cluster as SQL.")]
Terms = Annotated[
    list[str] | None, _data("--x", "COL", "A curve if it holds numbers or times, else a factor.")
]
Linear = Annotated[list[str] | None, _data("--linear", "COL", "A column held to a straight line.")]
LinearSql = Annotated[list[str] | None, _data("--linear-sql", "SQL", "A linear term as SQL.")]
Exposure = Annotated[
    str | None, _data("--exposure", "COL", "With --link log, what each y was counted over.")
]
Scheduler = Annotated[
    str | None,
    _data("--scheduler", "ADDRESS", "A Dask or Spark cluster whose workers read the files."),
]

Bandwidth = Annotated[
    list[str] | None,
    _method(
        "--bandwidth",
        "H",
        "auto (recommended), cv (default), adaptive, pilot or oneshot; a number; a duration "
        "such as 7d; or H1,H2.",
    ),
]
Kernel = Annotated[
    str | None,
    _method(
        "--kernel", "NAME", "epanechnikov (default), uniform, biweight, triweight or gaussian."
    ),
]
Degree = Annotated[
    int | None, _method("--degree", "0..3", "0 local constant (default), 1 linear, 2 or 3.")
]
Derivative = Annotated[
    int | None, _method("--derivative", "1|2", "Estimate the slope, or the second derivative.")
]
Quantile = Annotated[
    list[str] | None, _method("--quantile", "Q", "A quantile to fit, such as 0.99, or Q1,Q2.")
]
Period = Annotated[
    str | None, _method("--period", "P", "x wraps around after this: 360, or for times 1d or 7d.")
]
Periods = Annotated[
    list[str] | None, _method("--period", "COL=P", "A curve that wraps around, such as hour=24.")
]
ByCurve = Annotated[
    list[str] | None,
    _method("--by", "COL=FACTOR", "A curve for each level of a factor. FACTOR alone: every curve."),
]
Df = Annotated[list[str] | None, _method("--df", "COL=N", "Hold a curve to N degrees of freedom.")]
Factors = Annotated[
    list[str] | None, _data("--factor", "COL", "A term or control whose numbers are levels.")
]
Reference = Annotated[
    list[str] | None,
    _method("--reference", "COL=LEVEL", "The level that a factor's others are measured from."),
]
Link = Annotated[str | None, _method("--link", "NAME", "identity (default), logit or log.")]
ControlsAt = Annotated[
    str | None,
    _method(
        "--controls-at", "WHOSE", "Show controls at the means of each group (default), or overall."
    ),
]
Order = Annotated[
    str | None, _method("--order", "1..4", "Order of interpolation (default 1), or auto.")
]
Grid = Annotated[int | None, _method("--grid", "J", "Intervals along each covariate.")]
Bounds = Annotated[
    list[str] | None, _method("--bounds", "LOW,HIGH", "The grid's ends. Repeat for each covariate.")
]
Outside = Annotated[
    str | None,
    _method("--outside", "RULE", "Off the grid: null (default), nearest, linear, zero or error."),
]
PilotSize = Annotated[
    int | None, _method("--pilot-size", "N", "Rows in the pilot (default 10,000).")
]
Seed = Annotated[int | None, _method("--seed", "N", "Fixes the pilot and the held-out rows.")]

Json = Annotated[bool, Option("--json", help="Print JSON instead of text.")]
ShowSql = Annotated[bool, Option("--show-sql", help="Print each SQL statement as it runs.")]
Simultaneous = Annotated[
    bool, Option("--simultaneous", help="A band that holds along the whole curve at once.")
]
Plot = Annotated[str | None, Option("--plot", metavar="FILE", help="Also save a plot.")]
Name = Annotated[str, Option("--name", metavar="NAME", help="The SQL function's name.")]


def check_outputs(output: str | None, plot: str | None, simultaneous: bool, inputs: object) -> None:
    for path in filter(None, (output, plot)):
        gpasql.check_output(path, inputs)
    if output and (
        output == "-" or Path(output).suffix.lower() in (".csv", ".tsv", ".json", ".txt")
    ):
        warnings.warn(
            f"A model is saved as Parquet, whatever its name, so {output} will not be text. For a "
            f"CSV of its curve, run: gpasql sql \"FROM read_parquet('{output}')\"",
            gpasql.GpaWarning,
            stacklevel=1,
        )
    if output and plot and Path(output).resolve() == Path(plot).resolve():
        raise GpaError("--plot and -o name the same file. Give each its own.")
    if simultaneous and not plot:
        raise GpaError(
            "--simultaneous sets the band of a plot. Add --plot FILE, or use it with predict."
        )


def terms(columns: list[str] | None, expressions: list[str] | None) -> list[str | SQL] | None:
    return [*(columns or []), *map(SQL, expressions or [])] or None


def term(name: str, column: str | None, expression: str | None) -> str | SQL | None:
    if column is not None and expression is not None:
        raise GpaError(f"Both --{name} and --{name}-sql are given. Keep one.")
    return column if expression is None else SQL(expression)


def bandwidth(texts: list[str] | None) -> str | list[str] | None:
    items = [item.strip() for text in texts or [] for item in text.split(",")]
    return items[0] if len(items) == 1 else items or None


def quantile(texts: list[str] | None) -> float | list[float] | None:
    try:
        values = [float(item) for text in texts or [] for item in text.split(",")]
    except ValueError:
        raise GpaError(
            "--quantile takes numbers between 0 and 1, as in --quantile 0.5,0.99."
        ) from None
    return values[0] if len(values) == 1 else values or None


def order(text: str | None) -> int | str | None:
    return int(text) if text is not None and text.isdecimal() else text


def bounds(texts: list[str] | None) -> list[str] | list[list[str]] | None:
    pairs = [[end.strip() for end in text.split(",")] for text in texts or []]
    if any(len(pair) != 2 for pair in pairs):
        raise GpaError("--bounds takes two values, as in --bounds 0,24.")
    return pairs[0] if len(pairs) == 1 else pairs or None


def named(flag: str, texts: list[str] | None) -> dict[str, str] | None:
    if any("=" not in text for text in texts or []):
        example = {"--by": "hour=workday", "--reference": "store=17"}.get(flag, "hour=24")
        raise GpaError(f"{flag} needs a column's name and a value, as in {flag} {example}.")
    return {
        name: value for name, _, value in (text.rpartition("=") for text in texts or [])
    } or None


def by_curve(texts: list[str] | None) -> str | dict[str, str] | None:
    is_bare = texts is not None and len(texts) == 1 and "=" not in texts[0]
    return texts[0] if texts and is_bare else named("--by", texts)


def cells(text: str) -> list[str]:
    """Comma-separated values, which may be quoted as in CSV."""
    return next(csv.reader([text]), None) or [""]


def given(**options: Any) -> dict[str, Any]:
    """The options that were set, so that the library's defaults stay the only ones."""
    return {name: value for name, value in options.items() if value is not None}


def model(path: str) -> gpasql.Model | gpasql.AdditiveModel:
    loaded = gpasql.load(path)
    if isinstance(loaded, gpasql.Sketch):
        raise GpaError(f"{path} is a sketch, not a model. Run: gpasql fit {path} -o model.parquet")
    return loaded
