"""A curve whose standard error is still in parts, and how the parts come together.

    m = s + λ (ȳ - s),    se² = (λ √Var ȳ + (1 - λ) √Var s)² + (1 - λ)² a + λ (1 - λ) (ȳ - s)²

s is the smooth, a its allowance for bias, and ȳ the mean at a value with a level of its own. Where
lines join the levels, ȳ and λ are interpolated, and a derivative of ȳ is a finite difference.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Curve
from gpasql._core.options import Options
from gpasql._smooth.equivalent_kernel import Weights
from gpasql._smooth.linalg import differences

# The slope through the three nearest levels is judged by that through five. Their difference
# understates its error, since the five miss a sharp turn too.
_UNRESOLVED = 2.0


class OwnLevels(NamedTuple):
    """One curve's values of x whose own means count, in order."""

    x: Floats
    rows: Floats
    #: λ, ȳ, Var ȳ and Σ l².
    share: Floats
    mean: Floats
    variance: Floats
    unit_variance: Floats
    #: The number of the patch along which lines join them, or -1.
    line: Ints

    @classmethod
    def none(cls) -> Self:
        empty = np.empty(0)
        return cls(empty, empty, empty, empty, empty, empty, empty.astype(np.int64))

    def table(self) -> Floats:
        """In the form of `Curve.levels`."""
        return np.column_stack([self.x, self.mean, np.sqrt(self.variance), self.rows])


@dataclass(frozen=True)
class Draft:
    """Beside `estimate`, the curve's values hold the sampling error alone as `se`, Σ l² as
    `unit_variance`, and any `allowance` for bias."""

    curve: Curve
    weights: Weights | None = None
    levels: OwnLevels = field(default_factory=OwnLevels.none)
    #: Whether a narrower window than its cells allow might fit better.
    is_unresolved: bool = False
    #: Whether its grid has too few points to follow it.
    is_too_coarse: bool = False
    #: For a quantile: the same draft under design effects at its grid points and at its levels.
    widened: "Callable[[Floats, Floats], Draft] | None" = None

    def holding(self, **values: Floats) -> Self:
        return replace(self, curve=replace(self.curve, values=self.curve.values | values))


class _Parts(NamedTuple):
    estimate: Floats
    se: Floats
    allowance: Floats
    unit_variance: Floats


def joined(draft: Draft, options: Options) -> Draft:
    """With the levels blended into the curve where lines join them, and each with λ = 1."""
    curve, levels, derivative = draft.curve, draft.levels, options.derivative
    if not len(levels.x):
        return draft
    x = curve.axes()[0]
    smooth = _Parts(*(curve.values[name] for name in _Parts._fields))
    own = _Parts(levels.mean, np.sqrt(levels.variance), 0 * levels.x, levels.unit_variance)
    values = np.array(smooth)
    for places, chosen in lines(levels, options):
        parts = _Parts(*np.array(own)[:, chosen])
        if derivative:
            parts = _differentiated(parts, places / options.unit, derivative)
        near, (share, *between) = along(curve, x, places, np.array([levels.share[chosen], *parts]))
        blend = _blended(_Parts(*values[:, near]), _Parts(*between), share)
        values[:, near] = np.where(np.isnan(values[0, near]) & options.wraps, np.nan, blend)
    draft = draft.holding(**_Parts(*values)._asdict())
    if derivative:
        return replace(draft, levels=OwnLevels.none())

    beside = _Parts(*(curve.near(levels.x, part) for part in smooth))
    exact = _blended(beside, own, levels.share)
    levels = levels._replace(
        share=np.ones_like(levels.x),
        mean=exact.estimate,
        variance=exact.se**2 + exact.allowance,
        unit_variance=exact.unit_variance,
    )
    on_grid = (x[0] <= levels.x) & (levels.x <= x[-1])
    return replace(draft, levels=OwnLevels(*(part[on_grid] for part in levels)))


def lines(levels: OwnLevels, options: Options) -> Iterator[tuple[Floats, Ints]]:
    """The places and the numbers of the levels along each line. A cycle's line runs on around."""
    for line in np.unique(levels.line[levels.line >= 0]).tolist():
        chosen = np.flatnonzero(levels.line == line)
        places = levels.x[chosen]
        if options.wraps:
            places, source = runs.unrolled(places, options.cycle_length)
            chosen = chosen[source]
        if len(places) > options.derivative:
            yield places, chosen


def along(curve: Curve, x: Floats, places: Floats, values: Floats) -> tuple[slice, Floats]:
    """The nodes among x that a line reaches, and there each row of the values at its places."""
    first, stop = np.searchsorted(x, places[0], "right") - 1, np.searchsorted(x, places[-1]) + 1
    near, warp = slice(max(first, 0), stop), curve.warp(0)
    return near, np.array([np.interp(warp(x[near]), warp(places), own) for own in values])


def _blended(smooth: _Parts, own: _Parts, share: Floats) -> _Parts:
    def mixed(of_smooth: Floats, of_own: Floats) -> Floats:
        blend = (1 - share) * of_smooth + share * of_own
        return np.select([share == 0, share == 1], [of_smooth, of_own], blend)

    doubt = share * (1 - share) * np.nan_to_num(own.estimate - smooth.estimate) ** 2
    return _Parts(
        estimate=mixed(smooth.estimate, own.estimate),
        se=mixed(smooth.se, own.se),
        allowance=mixed((1 - share) * smooth.allowance, own.allowance) + doubt,
        unit_variance=mixed(smooth.unit_variance, own.unit_variance),
    )


def _differentiated(levels: _Parts, x: Floats, derivative: int) -> _Parts:
    three, five = (differences(x, derivative, neighbours) for neighbours in (3, 5))
    return _Parts(
        estimate=three @ levels.estimate,
        se=np.sqrt(three**2 @ levels.se**2),
        allowance=_UNRESOLVED * ((five - three) @ levels.estimate) ** 2,
        unit_variance=levels.unit_variance,
    )
