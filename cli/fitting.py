"""The commands that make models and sketches."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import gpasql
from gpasql import GpaError

from . import flags, terminal

# The flags that are not named as their arguments are.
_FLAGS = {"client": "scheduler", "factors": "factor"}


def fit(
    sources: flags.Sources,
    x: flags.X = None,
    y: flags.Y = None,
    x_sql: flags.XSql = None,
    y_sql: flags.YSql = None,
    by: flags.By = None,
    by_sql: flags.BySql = None,
    weights: flags.Weights = None,
    counts: flags.Counts = None,
    sd: flags.Sd = None,
    where: flags.Where = None,
    control: flags.Control = None,
    control_sql: flags.ControlSql = None,
    cluster: flags.Cluster = None,
    cluster_sql: flags.ClusterSql = None,
    scheduler: flags.Scheduler = None,
    bandwidth: flags.Bandwidth = None,
    kernel: flags.Kernel = None,
    degree: flags.Degree = None,
    derivative: flags.Derivative = None,
    quantile: flags.Quantile = None,
    period: flags.Period = None,
    controls_at: flags.ControlsAt = None,
    factor: flags.Factors = None,
    reference: flags.Reference = None,
    order: flags.Order = None,
    grid: flags.Grid = None,
    bounds: flags.Bounds = None,
    outside: flags.Outside = None,
    pilot_size: flags.PilotSize = None,
    seed: flags.Seed = None,
    output: Annotated[str | None, flags.output("Save the model here.")] = None,
    plot: flags.Plot = None,
    simultaneous: flags.Simultaneous = False,
    show_sql: flags.ShowSql = False,
    as_json: flags.Json = False,
) -> None:
    """Fit a curve to data files, or to a sketch.

    Example: gpasql fit data/flights --x dep_hour --y arr_delay --bandwidth auto -o delay.parquet
    """
    flags.check_outputs(output, plot, simultaneous, sources)
    method = flags.given(
        bandwidth=flags.bandwidth(bandwidth),
        kernel=kernel,
        degree=degree,
        derivative=derivative,
        quantile=flags.quantile(quantile),
        controls=flags.terms(control, control_sql),
        cluster=flags.term("cluster", cluster, cluster_sql),
        order=flags.order(order),
        grid=grid,
        bounds=flags.bounds(bounds),
        outside=outside,
    )
    data = _data(x, x_sql, y, y_sql, by, by_sql, weights, counts, sd, where, scheduler)
    data |= flags.given(pilot_size=pilot_size, seed=seed, period=period, controls_at=controls_at)
    data |= flags.given(factors=factor, reference=flags.named("--reference", reference))
    with terminal.working(show_sql, as_json):
        if not _is_sketch(sources[0], expected=not data):
            model = gpasql.fit(sources, **_complete(data), **method)
        elif data:
            flag = _FLAGS.get(name := next(iter(data)), name).replace("_", "-")
            raise GpaError(f"{sources[0]} is a sketch, whose rows are fixed. Leave out --{flag}.")
        else:
            model = _merged(sources).fit(**method)
    if output:
        model.save(output)
    terminal.show(model, as_json)
    if plot:
        model.plot(plot, simultaneous=simultaneous)


def additive(
    sources: flags.Sources,
    x: flags.Terms = None,
    y: flags.Y = None,
    x_sql: flags.XSql = None,
    y_sql: flags.YSql = None,
    linear: flags.Linear = None,
    linear_sql: flags.LinearSql = None,
    exposure: flags.Exposure = None,
    weights: flags.Weights = None,
    counts: flags.Counts = None,
    sd: flags.Sd = None,
    where: flags.Where = None,
    cluster: flags.Cluster = None,
    cluster_sql: flags.ClusterSql = None,
    scheduler: flags.Scheduler = None,
    link: flags.Link = None,
    period: flags.Periods = None,
    by: flags.ByCurve = None,
    df: flags.Df = None,
    factor: flags.Factors = None,
    reference: flags.Reference = None,
    outside: flags.Outside = None,
    output: Annotated[str | None, flags.output("Save the model here.")] = None,
    plot: flags.Plot = None,
    simultaneous: flags.Simultaneous = False,
    show_sql: flags.ShowSql = False,
    as_json: flags.Json = False,
) -> None:
    """Fit a sum of curves, factors and lines to data files.

    Example: gpasql additive data/flights --x dep_hour --x time_hour --x carrier --y arr_delay
    """
    flags.check_outputs(output, plot, simultaneous, sources)
    data = _complete(_data(x, x_sql, y, y_sql, None, None, weights, counts, sd, where, scheduler))
    method = flags.given(
        linear=flags.terms(linear, linear_sql),
        exposure=exposure,
        cluster=flags.term("cluster", cluster, cluster_sql),
        link=link,
        period=flags.named("--period", period),
        by=flags.by_curve(by),
        df=flags.named("--df", df),
        factors=factor,
        reference=flags.named("--reference", reference),
        outside=outside,
    )
    with terminal.working(show_sql, as_json):
        model = gpasql.additive(sources, **data, **method)
    if output:
        model.save(output)
    terminal.show(model, as_json)
    if plot:
        model.plot(plot, simultaneous=simultaneous)


def sketch(
    sources: flags.Sources,
    output: Annotated[str, flags.output("Save the sketch here.")],
    x: flags.X = None,
    y: flags.Y = None,
    x_sql: flags.XSql = None,
    y_sql: flags.YSql = None,
    by: flags.By = None,
    by_sql: flags.BySql = None,
    weights: flags.Weights = None,
    counts: flags.Counts = None,
    sd: flags.Sd = None,
    where: flags.Where = None,
    control: flags.Control = None,
    control_sql: flags.ControlSql = None,
    cluster: flags.Cluster = None,
    cluster_sql: flags.ClusterSql = None,
    scheduler: flags.Scheduler = None,
    kernel: flags.Kernel = None,
    degree: flags.Degree = None,
    derivative: flags.Derivative = None,
    quantile: flags.Quantile = None,
    period: flags.Period = None,
    order: flags.Order = None,
    bounds: flags.Bounds = None,
    show_sql: flags.ShowSql = False,
    as_json: flags.Json = False,
) -> None:
    """Summarise data files, to merge and fit later.

    Example: gpasql sketch data/flights/month=01 --x dep_hour --y arr_delay -o january.parquet
    """
    gpasql.check_output(output, sources)
    data = _complete(_data(x, x_sql, y, y_sql, by, by_sql, weights, counts, sd, where, scheduler))
    method = flags.given(
        kernel=kernel,
        degree=degree,
        derivative=derivative,
        quantile=flags.quantile(quantile),
        controls=flags.terms(control, control_sql),
        cluster=flags.term("cluster", cluster, cluster_sql),
        order=flags.order(order),
        bounds=flags.bounds(bounds),
        period=period,
    )
    with terminal.working(show_sql, as_json):
        made = gpasql.sketch(sources, **data, **method)
    made.save(output)
    terminal.show(made, as_json)


def merge(
    sketches: Annotated[list[str], Argument(metavar="SKETCH", help="Saved sketches.")],
    output: Annotated[str, flags.output("Save their sum here.")],
    as_json: flags.Json = False,
) -> None:
    """Add sketches together.

    Example: gpasql merge january.parquet february.parquet -o winter.parquet
    """
    gpasql.check_output(output, sketches)
    total = _merged(sketches)
    total.save(output)
    terminal.show(total, as_json)


def _data(
    x: list[str] | None,
    x_sql: list[str] | None,
    y: str | None,
    y_sql: str | None,
    by: list[str] | None,
    by_sql: list[str] | None,
    weights: str | None,
    counts: str | None,
    sd: str | None,
    where: str | None,
    scheduler: str | None,
) -> dict[str, Any]:
    return flags.given(
        x=flags.terms(x, x_sql),
        y=flags.term("y", y, y_sql),
        by=flags.terms(by, by_sql),
        weights=weights,
        counts=counts,
        sd=sd,
        where=where,
        client=scheduler,
    )


def _complete(data: dict[str, Any]) -> dict[str, Any]:
    if missing := [f"--{name} COL" for name in ("x", "y") if name not in data]:
        raise GpaError(f"Name the columns of the data: add {' and '.join(missing)}.")
    return data


def _is_sketch(source: str, expected: bool) -> bool:
    """Whether a source is a saved sketch. If one is `expected`, say why a file is not."""
    if "://" in source and not expected:  # asking a store that is down would double the wait
        return False
    try:
        return isinstance(gpasql.load(source), gpasql.Sketch)
    except GpaError as error:
        if expected and (Path(source).is_file() or "://" in source):
            raise GpaError(f"{error} To fit rows, add --x COL and --y COL.") from None
        return False


def _merged(paths: list[str]) -> gpasql.Sketch:
    total = _sketch(paths[0])
    for path in paths[1:]:
        addition = _sketch(path)
        try:
            total += addition
        except GpaError as error:
            raise GpaError(f"Cannot add {path}. {error}") from None
    return total


def _sketch(path: str) -> gpasql.Sketch:
    loaded = gpasql.load(path)
    if not isinstance(loaded, gpasql.Sketch):
        raise GpaError(
            f"{path} is a model, and only sketches merge. Make one with `gpasql sketch`."
        )
    return loaded
