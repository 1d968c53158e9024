"""A fit in a few lines of text, or as plain data for JSON."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import polars as pl

from gpasql._core import limits, units
from gpasql._core.curve import Curve, PointMasses, group_labels
from gpasql._core.errors import listing
from gpasql._core.variables import Variable
from gpasql._model.comparison import away_from_zero
from gpasql._model.fitted import Fitted
from gpasql._model.text import chart, words

_MOST_GROUPS, _MOST_LISTED = 12, 5
_SELECTORS = {
    "given": "as given",
    "auto": "auto, median over rows",
    "cv": "by cross-validation",
    "pilot": "from a pilot sample",
    "oneshot": "averaged over partitions",
    "additive": "of a local line as smooth, median over rows",
    "adaptive": "adaptive, median over rows",
}
_DEGREES = ("Nadaraya-Watson", "local linear", "local quadratic", "local cubic")
_ORDERS = {1: "linear", 2: "quadratic", 3: "cubic", 4: "quartic"}


def text(fitted: Fitted) -> str:
    beyond = _beyond(fitted)
    items = {
        "rows": f"{fitted.rows:,} used, {fitted.dropped:,} dropped"
        + (f", {beyond:,} beyond the grid" if beyond else ""),
        "partitions": f"{fitted.partitions:,}",
        "bandwidth": _bandwidths(fitted),
        "method": _method(fitted),
        "grid": _grid(fitted),
        **_errors(fitted),
    }
    if fitted.estimand != fitted.variables.response:
        items["estimate"] = words.printable(fitted.estimand)
    if fitted.variables.cluster:
        items["clusters"] = _clusters(fitted)
    if masses := _point_masses(fitted):
        items["exceptions"] = masses
    if fitted.order_errors:
        each = ", ".join(f"{order}: {e:.6g}" for order, e in enumerate(fitted.order_errors, 1))
        items["orders"] = f"{each} (held-out RMSE)"
    items["time"] = f"{fitted.seconds:.2f} s"
    facts = [*items.items(), *_findings(fitted)]
    notes = [*fitted.notes, *words.time_zones(fitted.variables)]
    lines = words.facts(words.formula(fitted.variables), facts, notes)
    picture = _picture(fitted)
    if fitted.variables.controls and not fitted.comparison:
        lines += ["", *_coefficients(fitted)]
    return "\n".join([*lines, "", *picture] if picture else lines)


def data(fitted: Fitted) -> dict[str, Any]:
    x = fitted.variables.x

    def of_curve(curve: Curve) -> dict[str, Any]:
        # JSON has no durations or dates: these are seconds and ISO text.
        lengths = [h / 1e6 if v.is_time else h for h, v in zip(curve.bandwidth, x, strict=True)]
        bounds = [
            [_plain(end) for end in units.shown_places(np.array(pair), v)]
            for *pair, v in zip(curve.low, curve.high, x, strict=True)
        ]
        masses = [_plain(at) for at in units.shown_places(curve.masses.x, x[0])]
        further = {"levels": masses, "references": list(curve.references)}
        return {
            "bandwidth": lengths if x[1:] else lengths[0],
            "bounds": bounds if x[1:] else bounds[0],
            "grid_points": curve.points,
            "rows": curve.rows,
            "beyond": curve.beyond,
            "error": curve.error,
        } | {name: listed for name, listed in further.items() if listed}

    curves = [of_curve(curve) for curve in fitted.curves]
    keys = zip(*(column.cast(str) for column in fitted.keys), strict=True)
    return {
        "kind": "model",
        **words.roles(fitted.variables),
        "rows": fitted.rows,
        "dropped": fitted.dropped,
        "beyond": _beyond(fitted),
        "partitions": fitted.partitions,
        "selector": fitted.selector,
        **{name: None if fitted.keys else curves[0][name] for name in ("bandwidth", "bounds")},
        "levels": None if fitted.keys else curves[0].get("levels", []),
        "references": None if fitted.keys else curves[0].get("references", []),
        **{name: getattr(fitted, name) for name in ("kernel", "degree", "order", "outside")},
        "derivative": fitted.derivative,
        "quantile": list(fitted.quantiles) if fitted.is_fan else next(iter(fitted.quantiles), None),
        "coefficients": fitted.coefficients()
        .with_columns(pl.exclude("estimate", "se").cast(pl.String))
        .to_dicts(),
        "controls_at": fitted.controls_at,
        "comparison": list(fitted.comparison) or None,
        "grid_points": sum(curve["grid_points"] for curve in curves),
        "error": _error(fitted),
        "order_errors": {str(order): e for order, e in enumerate(fitted.order_errors, 1)},
        "groups": [{"group": list(key), **curve} for key, curve in zip(keys, curves, strict=False)],
        "seconds": fitted.seconds,
        "notes": list(fitted.notes),
    }


def _bandwidths(fitted: Fitted) -> str:
    shown = _bandwidth(fitted.curves[0], fitted.variables.x)
    if fitted.keys:
        shown = f"one for each of {words.count(len(fitted.curves), 'group')}"
    return f"{shown} ({_SELECTORS.get(fitted.selector, '')})"


def _method(fitted: Fitted) -> str:
    if fitted.selector == "additive":
        return "a centred term of an additive model, linear interpolation"
    method = _DEGREES[fitted.degree]
    if fitted.selector == "auto":
        method = f"average of {method} fits"
    elif fitted.quantiles:
        method = "local linear quantiles" if fitted.degree else "kernel-weighted quantiles"
    kernel = words.printable(fitted.kernel)
    return f"{method}, {kernel} kernel, {_ORDERS[fitted.order]} interpolation"


def _grid(fitted: Fitted) -> str:
    curves = fitted.curves
    parts = [words.count(sum(curve.points for curve in curves), "point")]
    if not fitted.keys:
        axes = zip(curves[0].low, curves[0].high, fitted.variables.x, strict=True)
        parts.append(" by ".join(" to ".join(words.ends(*axis)) for axis in axes))
    if any(curve.warps for curve in curves) and not fitted.is_jump:
        parts.append("even on a log-like scale")
    if gaps := sum(int(np.isnan(curve.values["estimate"]).sum()) for curve in curves):
        parts.append(f"{gaps:,} in gaps")
    return ", ".join(parts)


def _errors(fitted: Fitted) -> dict[str, str]:
    """The error, and the score of cross-validation if that is another thing."""
    error, score = _error(fitted), _score(fitted)
    if error is None:
        return {}
    kind = "held-out" if fitted.selector == "auto" else "leave-one-out"
    net = ", of y net of the controls" if fitted.variables.controls else ""
    items = {"error": f"{words.number(error)} ({kind} RMSE{net})"}
    if score is not None and fitted.variables.cluster:
        items["cv score"] = f"{words.number(score)} (RMSE with whole clusters left out, as in cv)"
    elif score is not None and abs(score - error) > 0.01 * error:
        items["cv score"] = f"{words.number(score)} (the same without the tails of x, as in cv)"
    return items


def _findings(fitted: Fitted) -> Iterator[tuple[str, str]]:
    """What a difference shows."""
    x = fitted.variables.x[0]
    if not fitted.comparison or fitted.variables.x[1:]:
        return
    names = [f"quantile {tau}: " for tau in fitted.quantiles] if fitted.is_fan else [""]
    for name, curve, ranges in zip(names, fitted.curves, away_from_zero(fitted), strict=True):
        ends = curve.low[0], curve.high[0]
        if fitted.is_jump:
            jump, se = (
                words.number(curve.values[n][curve.points // 2]) for n in ("estimate", "se")
            )
            yield "jump", f"{name}{jump} (se {se}) at {words.place(sum(ends) / 2, *ends, x)}"
        band = f"the {'' if fitted.is_jump else 'simultaneous '}95% band"
        for sign, side in ((1, "above zero"), (-1, "below zero")):
            on_side = [(part.low, part.high) for part in ranges if part.sign == sign]
            if shown := [" to ".join(words.place(at, *ends, x) for at in part) for part in on_side]:
                yield side, f"{name}{listing(shown, _MOST_LISTED)} (by {band})"
        if not ranges:
            yield "difference", f"{name}{band} holds zero throughout"


def _clusters(fitted: Fitted) -> str:
    largest = max(fitted.curves, key=lambda curve: curve.all_clusters or curve.clusters)
    if not largest.all_clusters:  # a file of version 2
        return f"at least {largest.clusters:,}"
    text = f"{largest.all_clusters:,}"
    if fitted.rows > limits.ROWS_FOR_EXACT_CLUSTERS:  # only their folds were counted
        text = f"at least {text}"
    elif len(fitted.curves) > 1:
        text += " in the largest group"
    if largest.clusters:
        text += f", of which an estimate rests on about {largest.clusters:,}"
    return text


def _point_masses(fitted: Fitted) -> str:
    """The values of x that keep their own mean or quantile."""
    x, curve = fitted.variables.x[0], fitted.curves[0]
    masses = PointMasses.stacked(curve.masses for curve in fitted.curves)
    places = np.unique(masses.x[np.argsort(-masses.rows, kind="stable")], return_index=True)
    commonest = np.sort(places[0][np.argsort(places[1])][:_MOST_LISTED])
    shown = [words.place(at, curve.low[0], curve.high[0], x) for at in commonest]
    if not shown:
        return ""
    if more := len(places[0]) - len(shown):
        shown.append(f"{more:,} more")
    values, kept = words.printable(x.label), "quantile" if fitted.quantiles else "mean"
    if len(shown) == 1:
        return f"the rows at {values} = {shown[0]} keep their own {kept}"
    return f"the rows at {values} = {', '.join(shown[:-1])} and {shown[-1]} keep their own {kept}s"


def _bandwidth(curve: Curve, x: tuple[Variable, ...]) -> str:
    return ", ".join(words.length(*pair) for pair in zip(curve.bandwidth, x, strict=True))


def _error(fitted: Fitted) -> float | None:
    known = [(curve.error**2, curve.rows) for curve in fitted.curves if curve.error is not None]
    if not known:
        return None
    squares, rows = np.array(known).T
    return float(np.sqrt(np.average(squares, weights=rows)))


def _plain(value: Any) -> Any:
    if isinstance(value, timedelta):
        return value.total_seconds()
    return value if isinstance(value, float) else value.isoformat()


def _beyond(fitted: Fitted) -> int:
    """The curves of a fan share their rows."""
    return sum(curve.beyond for curve in fitted.curves[:: len(fitted.quantiles) or 1])


def _coefficients(fitted: Fitted) -> list[str]:
    frame = fitted.coefficients()
    table = [("term", "estimate", "se")] + [
        (
            words.term("/".join(map(str, names))),
            *("" if v is None else words.number(v) for v in (estimate, se)),
        )
        for *names, estimate, se in frame.head(2 * _MOST_GROUPS).rows()
    ]
    references = (term for curve in fitted.curves for term in curve.references)
    lines = aligned([(*row, "") for row in table], frame.height)
    return [*lines, *words.references(references, _MOST_LISTED)]


def aligned(table: Sequence[tuple[str, ...]], count: int) -> list[str]:
    """The first and the last column hold text, and those between hold numbers."""
    first, *widths, _ = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = [
        "  ".join(["", name.ljust(first), *map(str.rjust, numbers, widths), last]).rstrip()
        for name, *numbers, last in table
    ]
    more = count - len(table) + 1
    return [*lines, f"  and {more:,} more"] if more else lines


def _score(fitted: Fitted) -> float | None:
    """The root of the cross-validation score at the bandwidth that it chose."""
    curve, *others = fitted.curves
    chosen = curve.scores[(curve.scores[:, :-1] == curve.bandwidth).all(axis=1), -1]
    return (
        float(chosen[0] ** 0.5) if fitted.selector == "cv" and len(chosen) and not others else None
    )


def _picture(fitted: Fitted) -> list[str]:
    x, curves = fitted.variables.x, fitted.curves
    if fitted.is_jump:
        return []
    if not fitted.keys:
        if len(x) == 1:
            return chart.line(curves[0], x[0])
        return chart.shades(curves[0], x) if len(x) == 2 else []
    labels = [words.printable(label) for label in group_labels(fitted.keys)[:_MOST_GROUPS]]
    table = [("group", "rows", "bandwidth", "")] + [
        (label, f"{curve.rows:,}", _bandwidth(curve, x), "" if x[1:] else chart.spark(curve))
        for label, curve in zip(labels, curves, strict=False)
    ]
    return aligned(table, len(curves))
