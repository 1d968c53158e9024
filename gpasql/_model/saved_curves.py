"""A curve in a file's footer: all of it but the values on its grid, which the table holds."""

import base64
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.curve import Bars, ClusterScores, Curve, Dots, PointMasses, ToOverall
from gpasql._core.warp import Warp

_PLAIN = (
    *("low", "high", "intervals", "bandwidth", "rows", "beyond", "error", "warps"),
    *("clusters", "all_clusters", "coefficients", "references"),
)


def as_json(curve: Curve) -> dict[str, Any]:
    """Saved keys keep their spelling, whatever the records are called now."""
    saved = {name: getattr(curve, name) for name in _PLAIN}
    masses = curve.masses
    tables = {
        "scores": curve.scores,
        "means": np.column_stack(curve.dots),
        "levels": np.column_stack([masses.x, masses.estimate, masses.se, masses.rows]),
        "spans": np.column_stack(curve.bars),
        "to_overall": np.column_stack(curve.to_overall),
    }
    saved |= {name: table_as_json(table) for name, table in tables.items()}
    if curve.cluster_scores:
        saved["cluster_scores"] = scores_as_json(curve.cluster_scores)
    if curve.mass_scores:
        saved["level_scores"] = scores_as_json(curve.mass_scores)
    return saved


def with_values(curve: Curve) -> dict[str, Any]:
    """For a curve of one covariate that the table does not hold."""
    values = table_as_json(np.array(list(curve.values.values())))
    return as_json(curve) | {"values": dict(zip(curve.values, values, strict=True))}


def from_values(saved: Mapping[str, Any]) -> Curve:
    values = {name: np.array(each, dtype=np.float64) for name, each in saved["values"].items()}
    return replace(from_json(saved, 1), values=values)


def table_as_json(table: Floats) -> list[list[float | None]]:
    return [[value if math.isfinite(value) else None for value in row] for row in table.tolist()]


def scores_as_json(scores: ClusterScores) -> dict[str, Any]:
    return {
        "x": scores.x.tolist(),
        "variance": scores.variance.tolist(),
        "folds": scores.directions.shape[1],
        "directions": base64.b64encode(scores.directions.astype("<f4").tobytes()).decode(),
    }


def from_json(saved: Mapping[str, Any], dims: int) -> Curve:
    """Raises ValueError or LookupError if it makes no sense. Earlier versions lack some keys."""

    def table(name: str, columns: int) -> Floats:
        return np.array(saved.get(name, ()), dtype=np.float64).reshape(-1, columns)

    low, high, bandwidth = (tuple(map(float, saved[n])) for n in ("low", "high", "bandwidth"))
    intervals = tuple(map(int, saved["intervals"]))
    sound = {len(low), len(high), len(bandwidth), len(intervals)} == {dims}
    if not (sound and np.isfinite([low, high]).all() and np.less(low, high).all()):
        raise ValueError("a grid's bounds make no sense")
    return Curve(
        low=low,
        high=high,
        intervals=intervals,
        bandwidth=bandwidth,
        rows=int(saved["rows"]),
        beyond=int(saved["beyond"]),
        error=None if saved["error"] is None else float(saved["error"]),
        values={},
        scores=table("scores", dims + 1),
        warps=tuple(Warp(float(centre), float(scale)) for centre, scale in saved.get("warps", ())),
        dots=Dots(*table("means", 3).T),
        clusters=int(saved.get("clusters", 0)),
        coefficients=tuple((str(term), v, se) for term, v, se in saved.get("coefficients", ())),
        all_clusters=int(saved.get("all_clusters", 0)),
        masses=PointMasses.finished(*table("levels", 4).T),
        bars=Bars(*table("spans", 3).T),
        references=tuple(map(str, saved.get("references", ()))),
        cluster_scores=_scores(saved.get("cluster_scores")),
        mass_scores=_scores(saved.get("level_scores")),
        to_overall=ToOverall(*table("to_overall", 3).T),
    )


def _scores(saved: Mapping[str, Any] | None) -> ClusterScores | None:
    if saved is None:
        return None
    x, variance = (np.array(saved[name], dtype=np.float64) for name in ("x", "variance"))
    directions = np.frombuffer(base64.b64decode(saved["directions"]), "<f4")
    return ClusterScores(x, variance, directions.reshape(len(x), saved["folds"]))
