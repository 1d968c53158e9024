"""The difference of two groups' curves, and its standard error.

    d(x) = a(x) - b(x),    se² = Σ_g (a_g - b_g)² + (se_a² - Σ_g a_g²) + (se_b² - Σ_g b_g²)

a_g is cluster g's part in the error of a, so a shock that both groups share cancels. What is left
of each variance, such as the allowance for bias, is independent. Both curves are first moved to the
overall means of any controls. Two curves that meet at a cutoff have their jump at the first x of
the upper one. The lower is carried straight on to there, by a distance d past its end e:

    m(e + d) = 2 m(e) - m(e - d),    se² = Var of that + 4 (m(e) - 2 m(e - d) + m(e - 2d))²

The bend counts double, since smoothing flattens it near an end.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.curve import ClusterScores, Curve, PointMasses
from gpasql._core.errors import GpaError
from gpasql._core.gaps import filled

#: Gives a column of a curve's grid at places (covariate, place), as a prediction would.
Reader = Callable[[Curve, str, Floats], Floats]
# Curves meet if their ends are closer than this share of a bandwidth.
_MEETING = 0.5
# By the number of covariates, the most intervals along each.
_MOST_INTERVALS = {1: 2**15, 2: 2**9, 3: 2**6, 4: 2**5}
_FEWEST_INTERVALS = 8


class _Side(NamedTuple):
    """One curve at some places."""

    estimate: Floats
    #: The variance that no cluster explains, and by place and fold the clusters' parts.
    variance: Floats
    scores: Floats


def difference(a: Curve, b: Curve, read: Reader) -> tuple[Curve, bool]:
    """The curve of a less b, and whether it is a jump."""
    blank, is_jump = _common_grid(a, b)
    places = np.reshape(np.meshgrid(*blank.axes(), indexing="ij"), (len(a.low), -1))
    if is_jump:
        read = _carried_on(read)
    estimate, se = _less(*(_smooth(side, places, read) for side in (a, b)))
    if np.isnan(estimate).all():
        raise GpaError("The two curves are nowhere both defined. Compare groups that overlap in x.")
    weights = (np.nan_to_num(read(side, "weight", places)) for side in (a, b))
    values = {"estimate": estimate, "se": se, "weight": np.minimum(*weights)}
    if "bandwidth" in a.values:
        values["bandwidth"] = np.minimum(*(read(side, "bandwidth", places) for side in (a, b)))

    curve = replace(blank, values=values)
    if is_jump:
        return curve, True
    return replace(curve, masses=_masses(a, b, blank, read)), False


def _masses(a: Curve, b: Curve, blank: Curve, read: Reader) -> PointMasses:
    """The difference wherever either curve has a point mass."""
    x = np.union1d(a.masses.x, b.masses.x)
    x = x[(blank.low[0] <= x) & (x <= blank.high[0])]
    if not len(x):
        return PointMasses.none()
    rows_a, rows_b = ((x[:, None] == curve.masses.x) @ curve.masses.rows for curve in (a, b))
    estimate, se = _less(_exact(a, x, read), _exact(b, x, read))
    return PointMasses.finished(x, estimate, se, rows_a + rows_b).take(~np.isnan(estimate))


def _less(a: _Side, b: _Side) -> tuple[Floats, Floats]:
    variance = ((a.scores - b.scores) ** 2).sum(axis=1) + a.variance + b.variance
    return a.estimate - b.estimate, np.sqrt(variance)


def _smooth(curve: Curve, places: Floats, read: Reader) -> _Side:
    estimate, se = (read(curve, name, places) for name in ("estimate", "se"))
    return _side(curve, places[0], estimate, se, curve.cluster_scores)


def _exact(curve: Curve, x: Floats, read: Reader) -> _Side:
    """At values of x where this curve may have a point mass."""
    side, masses = _smooth(curve, x[None], read), curve.masses
    of_masses = _side(curve, masses.x, masses.estimate, masses.se, curve.mass_scores)
    for values, at_masses in zip(side, of_masses, strict=True):
        values[np.isin(x, masses.x)] = at_masses[np.isin(masses.x, x)]
    return side


def _side(
    curve: Curve, x: Floats, estimate: Floats, se: Floats, scores: ClusterScores | None
) -> _Side:
    def at(nodes: Floats, values: Floats) -> Floats:
        warp = curve.warp(0)
        return np.interp(warp(x), warp(nodes), values) if len(nodes) else np.full(len(x), np.nan)

    variance = se**2
    if len(curve.to_overall.x):
        nodes, shift, added = curve.to_overall
        estimate, variance = estimate + shift[0], variance + at(nodes, added)
    if scores is None:
        return _Side(estimate, np.maximum(variance, 0), np.zeros((len(x), 0)))
    parts = scores.directions * np.sqrt(scores.variance)[:, None]
    variance = np.maximum(variance - at(scores.x, scores.variance), 0)
    return _Side(
        estimate, variance, np.column_stack([at(scores.x, of_fold) for of_fold in parts.T])
    )


def _common_grid(a: Curve, b: Curve) -> tuple[Curve, bool]:
    """A curve with no values yet, on a grid as fine as either's where both are defined."""
    (low_a, high_a), (low_b, high_b) = _defined(a), _defined(b)
    low, high = np.maximum(low_a, low_b), np.minimum(high_a, high_b)
    is_jump = len(low) == 1 and _meet(a, b, low[0], high[0])
    if is_jump:
        step = min(np.interp(low[0], c.axes()[0], np.gradient(c.axes()[0])) for c in (a, b))
        low, high = low - step, low + step
    elif (low >= high).any():
        raise GpaError("The two curves neither overlap in x nor meet. Compare groups that do.")
    larger, intervals = max(a, b, key=lambda curve: curve.rows), []
    for axis in range(len(low)):
        warp, ends = larger.warp(axis), np.array([low[axis], high[axis]])
        grids = (side.axes()[axis] for side in (a, b))
        steps = [np.diff(warp(x))[(x[1:] > ends[0]) & (x[:-1] < ends[1])] for x in grids]
        needed = np.ptp(warp(ends)) / np.concatenate(steps).min()
        most = _MOST_INTERVALS[len(low)]
        intervals.append(int(np.clip(np.ceil(needed - 1e-6), _FEWEST_INTERVALS, most)))
    folds = a.cluster_scores.directions.shape[1] if a.cluster_scores else 0
    blank = Curve(
        low=tuple(low.tolist()),
        high=tuple(high.tolist()),
        intervals=tuple(intervals),
        bandwidth=tuple(map(min, a.bandwidth, b.bandwidth)),
        rows=a.rows + b.rows,
        beyond=0,
        error=None,
        values={},
        scores=a.scores[:0],
        warps=larger.warps,
        clusters=min(a.clusters, b.clusters, folds),
        all_clusters=max(a.all_clusters, b.all_clusters),
    )
    return blank, is_jump


def _defined(curve: Curve) -> Floats:
    """By covariate, the first and the last place with an estimate."""
    known = np.argwhere(~np.isnan(curve.values["estimate"]).reshape(curve.shape))
    if not len(known):
        raise GpaError("One of the two curves is null everywhere. Fit with a larger bandwidth.")
    ends = zip(curve.axes(), known.min(axis=0), known.max(axis=0), strict=True)
    return np.array([[axis[first], axis[last]] for axis, first, last in ends]).T


def _meet(a: Curve, b: Curve, low: float, high: float) -> bool:
    """Whether one curve ends about where the other starts. Grids may pass their rows by a step."""
    if low < high:
        step = max(np.diff(c.axes()[0]).min() for c in (a, b))
        one_comes_first = (a.low[0] - b.low[0]) * (a.high[0] - b.high[0]) > 0
        return bool(high - low <= 2 * step and one_comes_first)
    h = min(np.interp(low, c.axes()[0], filled(c.bandwidths())) for c in (a, b))
    return bool(low - high <= _MEETING * h)


def _carried_on(read: Reader) -> Reader:
    """Past its ends, the estimate goes straight on, its error grows, and all else stays."""

    def carried(curve: Curve, column: str, places: Floats) -> Floats:
        ends = _defined(curve)[:, 0]
        end = np.clip(places, *ends)

        def back(name: str, steps: int) -> Floats:
            return read(curve, name, np.clip(end + steps * (end - places), *ends))

        if column == "estimate":
            return 2 * back(column, 0) - back(column, 1)
        if column != "se":
            return back(column, 0)
        # Estimates a bandwidth apart share few rows, and the means of two values share none.
        distance = np.abs(places - end)[0] / curve.near(end[0], curve.bandwidths())
        correlation = distance == 0 if curve.keeps_values else np.exp(-((2 * distance) ** 2))
        last, before = back("se", 0), back("se", 1)
        bend = back("estimate", 0) - 2 * back("estimate", 1) + back("estimate", 2)
        return np.asarray(
            np.sqrt(4 * last**2 + before**2 - 4 * correlation * last * before + 4 * bend**2)
        )

    return carried
