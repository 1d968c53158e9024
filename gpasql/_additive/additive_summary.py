"""An additive fit in a few lines of text, or as plain data for JSON."""

from typing import Any

from gpasql._additive.additive_fit import AdditiveFit, Effect
from gpasql._core.errors import listing
from gpasql._model.text import chart, words
from gpasql._model.text.summary import aligned

_MOST_COEFFICIENTS = 12


def text(fit: AdditiveFit) -> str:
    items = {
        "rows": f"{fit.rows:,} used, {fit.dropped:,} dropped",
        "partitions": f"{fit.partitions:,}",
        "method": f"additive, with terms that sum to the {words.printable(fit.scale)}",
    }
    if fit.link == "identity":
        items["method"] = "additive"
    if not fit.variables.weights:
        if fit.link == "identity":
            items["error"] = f"{words.number(fit.dispersion**0.5)} (residual RMSE)"
        else:
            items["dispersion"] = words.number(fit.dispersion)
    if fit.clusters:
        items["clusters"] = f"hashed into {fit.folds:,} folds, about {fit.clusters:,} in effect"
    items["time"] = f"{fit.seconds:.2f} s"
    notes = [*fit.notes, *words.time_zones(fit.variables)]
    lines = words.facts(words.formula(fit.variables), items.items(), notes)

    terms = [("term", "edf", "sd", "")] + [
        (words.printable(e.variable.label), f"{e.freedom:.1f}", f"{e.spread:.3g}", _shape(e))
        for e in fit.effects
    ]
    legend = "  edf: effective degrees of freedom. sd: how much the term varies over the rows."
    table = fit.table_of_coefficients()
    coefficients = [("term", "estimate", "se", "")] + [
        (words.printable(term), *("" if v is None else words.number(v) for v in values), "")
        for term, *values in table.head(_MOST_COEFFICIENTS).rows()
    ]
    lines += [
        "",
        *aligned(terms, len(fit.effects)),
        legend,
        "",
        *aligned(coefficients, table.height),
    ]
    if references := [f"{e.variable.label}={e.levels[0]}" for e in fit.effects if e.levels]:
        lines.append(f"  Levels are measured from {words.printable(listing(references))}.")
    return "\n".join(lines)


def data(fit: AdditiveFit) -> dict[str, Any]:
    roles = words.roles(fit.variables)
    counts = ("rows", "dropped", "partitions", "passes", "dispersion", "outside", "seconds")
    return {
        "kind": "additive",
        "x": [e.variable.label for e in fit.effects if not e.line],
        "linear": [e.variable.label for e in fit.effects if e.line],
        **{name: roles[name] for name in ("y", "weights", "where", "cluster")},
        "link": fit.link,
        "exposure": fit.exposure and fit.exposure.label,
        **{name: getattr(fit, name) for name in counts},
        "terms": [
            {"term": e.variable.label, "kind": e.kind, "type": e.variable.kind}
            | {"edf": e.freedom, "sd": e.spread}
            for e in fit.effects
        ],
        "coefficients": fit.table_of_coefficients().to_dicts(),
        "notes": list(fit.notes),
    }


def _shape(effect: Effect) -> str:
    if curve := effect.curve:
        ends = words.ends(curve.low[0], curve.high[0], effect.variable)
        shape = f"{chart.spark(curve)}  {' to '.join(ends)}"
        return f"{shape}, log-like" if curve.warps else shape
    return words.count(len(effect.levels), "level") if effect.levels else "a line"
