"""An additive fit in a few lines of text, or as plain data for JSON."""

from typing import Any

import polars as pl

from gpasql._additive.inference.term_result import error_df
from gpasql._additive.model.additive_fit import AdditiveFit, Effect, Explained
from gpasql._additive.terms.links import LINKS
from gpasql._model.text import chart, words
from gpasql._model.text.summary import aligned
from gpasql._smooth.bands import critical_value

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
    if fit.explained:
        items["explains"] = _share(fit.explained)
    if fit.clusters:
        items["clusters"] = f"at least {fit.folds:,}"
    items["time"] = f"{fit.seconds:.2f} s"
    notes = [*fit.notes, *words.time_zones(fit.variables)]
    lines = words.facts(words.formula(fit.variables), items.items(), notes)

    return "\n".join([*lines, "", *_terms(fit), "", *_coefficients(fit)])


def _share(explained: Explained) -> str:
    if explained.se < 0.0005:
        return f"{explained.share:.1%} of the deviance"
    return f"{explained.share:.1%} of the deviance (±{196 * explained.se:.1f}, from a sample)"


def _terms(fit: AdditiveFit) -> list[str]:
    table = [("term", "edf", "sd", "p", "")]
    for effect in fit.effects:
        label, p = words.printable(effect.variable.label), effect.test.p
        shown = "" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"
        table.append(
            (label, f"{effect.freedom:.1f}", f"{effect.spread:.3g}", shown, _shape(effect))
        )
        if effect.by is not None:
            factor = fit.effects[effect.by]
            for level, freedom, curve in zip(
                factor.levels, effect.freedoms, effect.curves, strict=True
            ):
                name = words.printable(f"  {factor.variable.label}={level}")
                table.append((name, f"{freedom:.1f}", "", "", chart.spark(curve)))
    legend = "  edf: effective degrees of freedom. sd: how much the term varies over the rows."
    return [*aligned(table, len(table) - 1), legend]


def _coefficients(fit: AdditiveFit) -> list[str]:
    """Under a link, intervals are those of ratios. The intercept's is of the odds or the rate."""
    frame, ratio = fit.table_of_coefficients(), LINKS[fit.link].ratio
    # Student's quantile, as the p-values have it.
    edf = 1 + sum(effect.freedom for effect in fit.effects)
    reach = critical_value(0.95, 1 + error_df(fit.rows, edf, fit.clusters)) * pl.col("se")
    shown = {"low": pl.col("estimate") - reach, "high": pl.col("estimate") + reach}
    if ratio:
        shown = {name: e.exp() for name, e in ({"ratio": pl.col("estimate")} | shown).items()}
    table = [("term", "estimate", "se", *filter(None, [ratio]), "95% interval")]
    for term, *values in frame.head(_MOST_COEFFICIENTS).with_columns(**shown).rows():
        *cells, low, high = ("" if v is None else words.number(v) for v in values)
        table.append((words.term(term), *cells, f"{low} to {high}" if low else ""))
    references = [f"{e.variable.label}={e.levels[0]}" for e in fit.effects if e.levels]
    return [*aligned(table, frame.height), *words.references(references, _MOST_COEFFICIENTS)]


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
        "by": {
            e.variable.label: fit.effects[e.by].variable.label
            for e in fit.effects
            if e.by is not None
        },
        "tests": fit.table_of_tests().to_dicts(),
        "deviance_explained": fit.explained and fit.explained.share,
        "notes": list(fit.notes),
    }


def _shape(effect: Effect) -> str:
    if not effect.curves:
        return words.count(len(effect.levels), "level") if effect.levels else "a line"
    curve = effect.curves[0]
    low, high = min(c.low[0] for c in effect.curves), max(c.high[0] for c in effect.curves)
    ends = " to ".join(words.ends(low, high, effect.variable))
    picture = chart.spark(curve) if effect.by is None else f"{len(effect.curves)} curves"
    return f"{picture}  {ends}, log-like" if curve.warps else f"{picture}  {ends}"
