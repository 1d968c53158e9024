"""A curve in a file's footer: all of it but the values on its grid, which the table holds."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.curve import ClusterScores, Curve
from gpasql._core.warp import Warp

_PLAIN = (
    *("low", "high", "intervals", "bandwidth", "rows", "beyond", "error", "warps"),
    *("clusters", "all_clusters", "coefficients", "references"),
)
_TABLES = ("scores", "means", "levels", "spans", "to_overall")
_SCORES = ("cluster_scores", "level_scores")


def as_json(curve: Curve) -> dict[str, Any]:
    saved = {name: getattr(curve, name) for name in _PLAIN}
    for name in _TABLES:
        saved[name] = [
            [v if v == v else None for v in row] for row in getattr(curve, name).tolist()
        ]
    for name in _SCORES:
        if scores := getattr(curve, name):
            saved[name] = {
                "x": scores.x.tolist(),
                "variance": scores.variance.tolist(),
                "folds": scores.directions.shape[1],
                "directions": base64.b64encode(scores.directions.astype("<f4").tobytes()).decode(),
            }
    return saved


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
        means=table("means", 3),
        clusters=int(saved.get("clusters", 0)),
        coefficients=tuple((str(term), v, se) for term, v, se in saved.get("coefficients", ())),
        all_clusters=int(saved.get("all_clusters", 0)),
        levels=table("levels", 4),
        spans=table("spans", 3),
        references=tuple(map(str, saved.get("references", ()))),
        cluster_scores=_scores(saved.get("cluster_scores")),
        level_scores=_scores(saved.get("level_scores")),
        to_overall=table("to_overall", 3),
    )


def _scores(saved: Mapping[str, Any] | None) -> ClusterScores | None:
    if saved is None:
        return None
    x, variance = (np.array(saved[name], dtype=np.float64) for name in ("x", "variance"))
    directions = np.frombuffer(base64.b64decode(saved["directions"]), "<f4")
    return ClusterScores(x, variance, directions.reshape(len(x), saved["folds"]))
