"""Numbers, dates, durations and users' labels, as short text."""

from collections.abc import Iterable

import numpy as np

from gpasql._core import units
from gpasql._core.errors import listing
from gpasql._core.variables import Variable, Variables
from gpasql._core.warp import Warp
from gpasql._core.write_sql import identifier

_DURATIONS = [(unit, size) for unit, size in units.DURATIONS.items() if unit not in ("w", "mo")]


def printable(text: str) -> str:
    """Text with control characters spelt out, so that it cannot move a terminal's cursor."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def term(name: str) -> str:
    """A coefficient's name. That of a yes or no stands alone: "female", not "female=true"."""
    return printable(name.removesuffix("=true"))


def references(names: Iterable[str], most: int) -> list[str]:
    """A line on the levels that others are measured from, unless that goes without saying."""
    named = [name for name in dict.fromkeys(names) if not name.endswith("=false")]
    return [f"  Levels are measured from {printable(listing(named, most))}."] if named else []


def number(value: float, beside: float = 0.0) -> str:
    """Four significant digits, or as many as tell the value from a neighbouring one."""
    gap = abs(value - beside)
    extra = int(np.log10(abs(value) / gap)) if 0 < gap < abs(value) else 0
    whole = len(f"{abs(value):.0f}") if abs(value) < 1e12 else 0
    return f"{value:,.{max(4 + extra, whole)}g}"


def length(value: float, variable: Variable) -> str:
    """A bandwidth, in a form that the `bandwidth` option reads back."""
    if not variable.is_time:
        return number(value)
    unit, size = next((pair for pair in _DURATIONS if abs(value) >= pair[1]), _DURATIONS[-1])
    return f"{value / size:.4g}{unit}"


def ends(low: float, high: float, variable: Variable) -> tuple[str, str]:
    """The two ends of a range, as precisely as its width calls for."""
    if not variable.is_time:
        return number(low, high), number(high, low)
    if variable.kind == "duration":
        return length(low, variable), length(high, variable)
    seconds = (high - low) / 1e6
    if variable.is_date and variable.period:
        return within_cycle(low, variable), within_cycle(high, variable)
    form = "%F" if seconds > 30 * 86400 else "%F %R" if seconds > 3600 else "%F %T%.f"
    form = "%T" if variable.kind == "time" else form
    first, last = units.shown_places(np.array([low, high]), variable).dt.to_string(form)
    return first, last


def place(value: float, low: float, high: float, variable: Variable) -> str:
    """A value within a range, as precisely as that calls for."""
    return ends(value, value + high - low, variable)[0] if variable.is_time else number(value)


def within_cycle(place: float, variable: Variable) -> str:
    """A time under a period: on the clock, in the week, or else since the cycle began."""
    since, day = place - variable.cycle[0], units.DURATIONS["d"]
    if variable.period == day == since:
        return "24:00"
    if variable.period == units.DURATIONS["y"]:
        return str(units.shown_places(np.array([place]), variable).dt.to_string("%b %d").item())
    if variable.period not in (day, 7 * day):
        return length(since, variable) if since else "0"
    form = "%R" if variable.period == day else "%a %R" if since % day else "%a"
    return str(units.shown_places(np.array([place]), variable).dt.to_string(form).item())


def ticks(warp: Warp, low: float, high: float, count: int) -> list[float]:
    """Round numbers that lie about evenly between two ends on a warped scale."""
    edges = warp.spaced(low, high, 4 * count + 1)
    places = []
    for first, middle, last in zip(edges[1::4], edges[2::4], edges[3::4], strict=True):
        steps = (
            m * 10.0**k
            for k in range(int(np.log10(max(abs(first), abs(last)))) + 1, -300, -1)
            for m in (1, 0.5)
        )
        rounded = (round(middle / step) * step + 0.0 for step in steps)
        places.append(next((value for value in rounded if first <= value <= last), middle))
    return places


def formula(variables: Variables) -> str:
    text = f"{variables.response} ~ {' + '.join(v.label for v in variables.x)}"
    text += "".join(f" + {v.label}" for v in variables.controls)
    for variable in variables.x:
        if variable.period:
            text += f", with period {length(variable.period, variable)}"
            if len(variables.x) > 1:
                text += f" for {variable.label}"
    if variables.by:
        text += f", by {', '.join(v.label for v in variables.by)}"
    if variables.weights:
        text += f", weighted by {variables.weights.label}"
    if variables.counts:
        text += f", counted by {variables.counts.label}"
    if variables.cluster:
        text += f", clustered by {variables.cluster.label}"
    return printable(f"{text}, where {variables.where}" if variables.where else text)


def time_zones(variables: Variables) -> list[str]:
    """Notes on cycles that are short enough for a zone to matter."""
    return [
        f"The cycle of {x.label} is in UTC. For local time, give x as an expression such as "
        f"{f'({x.label})' if x.is_sql else identifier(x.label)} AT TIME ZONE 'America/New_York'."
        for x in variables.x
        if x.kind == "timestamptz" and 0 < x.period <= units.DURATIONS["w"]
    ]


def count(how_many: int, noun: str) -> str:
    return f"{how_many:,} {noun}{'' if how_many == 1 else 's'}"


def facts(title: str, items: Iterable[tuple[str, str]], notes: Iterable[str] = ()) -> list[str]:
    lines = [*items, *(("note", printable(note)) for note in notes)]
    return [title, *(f"  {name:<12}{text}" for name, text in lines)]


def roles(variables: Variables) -> dict[str, object]:
    """The variables' labels, for JSON."""
    return {
        "x": [variable.label for variable in variables.x],
        "period": variables.x[0].period / (1e6 if variables.x[0].is_time else 1) or None,
        "y": variables.response,
        "by": [variable.label for variable in variables.by],
        "weights": variables.weights and variables.weights.label,
        "where": variables.where,
        "controls": [variable.label for variable in variables.controls],
        "cluster": variables.cluster and variables.cluster.label,
    }
