"""Reads the values of --at as a frame."""

import re
from datetime import UTC, datetime, time, timedelta

import polars as pl

import gpasql
from gpasql import GpaError

from . import flags

_TYPES: dict[str, pl.DataType] = {
    **dict.fromkeys(("date", "timestamp", "timestamptz"), pl.Datetime("us")),
    "duration": pl.Duration("us"),
    "time": pl.Time(),
}
_WANTED: dict[object, str] = {
    pl.Float64: "a number",
    pl.Time: "a time, such as 09:30",
    pl.Duration: "a duration, such as 90s",
}


def of_terms(model: gpasql.AdditiveModel, texts: list[str]) -> pl.DataFrame:
    terms = model.to_dict()["terms"]
    labels, columns = [term["term"] for term in terms], []
    for term, cells in zip(terms, _columns(texts, labels), strict=True):
        if term["kind"] == "factor":
            columns.append(pl.Series(term["term"], [cell or None for cell in cells], pl.String))
        else:
            kind = _TYPES.get(term["type"], pl.Float64())
            values = [_value(cell.strip(), kind, term["term"]) for cell in cells]
            columns.append(pl.Series(term["term"], values, kind))
    return pl.DataFrame(columns)


def of_curves(model: gpasql.Model, texts: list[str]) -> pl.DataFrame:
    """The covariates, and then the groups."""
    facts = model.to_dict()
    dims, groups = len(facts["x"]), len(facts["by"])
    labels = [*facts["x"], *facts["by"]]
    is_fan = isinstance(facts["quantile"], list)
    if is_fan and any(len(flags.cells(text)) != len(labels) for text in texts):
        labels.pop()  # with no quantile named, each gets a column
    types = model.grid.dtypes[groups : groups + dims]
    columns = []
    for i, (label, cells) in enumerate(zip(labels, _columns(texts, labels), strict=True)):
        name = f"{label}_group" if label in labels[:i] else label
        if i < dims:
            values = [_value(cell.strip(), types[i], label) for cell in cells]
            columns.append(pl.Series(name, values, types[i]))
        elif is_fan and i == dims + groups - 1:
            columns.append(
                pl.Series(name, [_value(cell, pl.Float64(), label) for cell in cells], pl.Float64)
            )
        else:
            columns.append(pl.Series(name, [cell or None for cell in cells], pl.String))
    return pl.DataFrame(columns)


def _columns(texts: list[str], labels: list[str]) -> list[tuple[str, ...]]:
    rows = [flags.cells(text) for text in texts]
    if len(labels) == 1:
        rows = [[cell] for row in rows for cell in row]
    if any(len(row) != len(labels) for row in rows):
        raise GpaError(
            f"Each --at needs {len(labels)} values with commas between: {', '.join(labels)}."
        )
    return list(zip(*rows, strict=True))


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
        wanted = _WANTED.get(kind.base_type(), "a date or time, such as 2013-06-01T12:00")
        raise GpaError(f"Cannot read --at {text!r}. Give {wanted} for {label}.") from None
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _duration(text: str) -> timedelta:
    seconds = {"y": 365.2425 * 86400, "w": 7 * 86400, "d": 86400, "h": 3600, "m": 60, "s": 1}
    seconds |= {"ms": 1e-3, "us": 1e-6}
    form = r"([\d.]+)\s*(ms|us|[ywdhms])\s*"
    if re.sub(form, "", text):
        raise ValueError(text)
    return timedelta(seconds=sum(float(n) * seconds[unit] for n, unit in re.findall(form, text)))
