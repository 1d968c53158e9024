"""A curve whose standard error is still in parts, and how the parts come together.

    m = s + λ (ȳ - s),    se² = (λ √Var ȳ + (1 - λ) √Var s)² + (1 - λ)² a + λ (1 - λ) (ȳ - s)²

s is the smooth, a its allowance for bias, and ȳ the mean at a point mass. Where
lines join the masses, ȳ and λ are interpolated, and a derivative of ȳ is a finite difference.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Curve, PointMasses
from gpasql._core.options import Options
from gpasql._smooth.equivalent_kernel import EquivalentKernel
from gpasql._smooth.lack_of_fit import Verdict
from gpasql._smooth.linalg import differences

# The slope through the three nearest masses is judged by that through five. Their difference
# understates its error, since the five miss a sharp turn too.
_UNRESOLVED = 2.0


@dataclass(frozen=True)
class Draft:
    """Beside `estimate`, the curve's values hold the sampling error alone as `se`, Σ l² as
    `unit_variance`, and any `allowance` for bias."""

    curve: Curve
    weights: EquivalentKernel | None = None
    #: Whether its bandwidth is about the narrowest that its cells allow.
    is_narrow: bool = False
    verdict: Verdict = Verdict.FITS
    #: Whether its grid has too few points to follow it.
    is_too_coarse: bool = False
    #: For a quantile: the same draft under design effects at its grid points and at its masses.
    widened: "Callable[[Floats, Floats], Draft] | None" = None

    def holding(self, **values: Floats) -> Self:
        return replace(self, curve=replace(self.curve, values=self.curve.values | values))

    def with_masses(self, masses: PointMasses) -> Self:
        return replace(self, curve=replace(self.curve, masses=masses))


class _Parts(NamedTuple):
    estimate: Floats
    se: Floats
    allowance: Floats
    unit_variance: Floats


def joined(draft: Draft, options: Options) -> Draft:
    """With the masses blended into the curve where lines join them, and each with λ = 1."""
    curve, masses, derivative = draft.curve, draft.curve.masses, options.derivative
    if not len(masses.x):
        return draft
    x = curve.axes()[0]
    smooth = _Parts(*(curve.values[name] for name in _Parts._fields))
    of_masses = _Parts(masses.estimate, masses.se, 0 * masses.x, masses.unit_variance)
    values = np.array(smooth)
    for places, chosen in lines(masses, options):
        parts = _Parts(*np.array(of_masses)[:, chosen])
        if derivative:
            parts = _differentiated(parts, places / options.unit, derivative)
        near, (share, *between) = along(curve, x, places, np.array([masses.share[chosen], *parts]))
        blend = _blended(_Parts(*values[:, near]), _Parts(*between), share)
        values[:, near] = np.where(np.isnan(values[0, near]) & options.wraps, np.nan, blend)
    draft = draft.holding(**_Parts(*values)._asdict())
    if derivative:
        return draft.with_masses(PointMasses.none())

    beside = _Parts(*(curve.near(masses.x, part) for part in smooth))
    exact = _blended(beside, of_masses, masses.share)
    masses = masses._replace(
        share=np.ones_like(masses.x),
        estimate=exact.estimate,
        se=np.sqrt(exact.se**2 + exact.allowance),
        unit_variance=exact.unit_variance,
    )
    on_grid = (x[0] <= masses.x) & (masses.x <= x[-1])
    return draft.with_masses(masses.take(on_grid))


def lines(masses: PointMasses, options: Options) -> Iterator[tuple[Floats, Ints]]:
    """The places and the numbers of the masses along each line. A cycle's line runs on around."""
    for line in np.unique(masses.line[masses.line >= 0]).tolist():
        chosen = np.flatnonzero(masses.line == line)
        places = masses.x[chosen]
        if options.wraps:
            places, source = runs.unrolled(places, options.cycle_length)
            chosen = chosen[source]
        if len(places) > options.derivative:
            yield places, chosen


def along(curve: Curve, x: Floats, places: Floats, values: Floats) -> tuple[slice, Floats]:
    """The nodes among x that a line reaches, and there each row of the values at its places."""
    first, stop = np.searchsorted(x, places[0], "right") - 1, np.searchsorted(x, places[-1]) + 1
    near, warp = slice(max(first, 0), stop), curve.warp(0)
    return near, np.array([np.interp(warp(x[near]), warp(places), row) for row in values])


def _blended(smooth: _Parts, mass: _Parts, share: Floats) -> _Parts:
    def mixed(of_smooth: Floats, of_mass: Floats) -> Floats:
        blend = (1 - share) * of_smooth + share * of_mass
        return np.select([share == 0, share == 1], [of_smooth, of_mass], blend)

    doubt = share * (1 - share) * np.nan_to_num(mass.estimate - smooth.estimate) ** 2
    return _Parts(
        estimate=mixed(smooth.estimate, mass.estimate),
        se=mixed(smooth.se, mass.se),
        allowance=mixed((1 - share) * smooth.allowance, mass.allowance) + doubt,
        unit_variance=mixed(smooth.unit_variance, mass.unit_variance),
    )


def _differentiated(masses: _Parts, x: Floats, derivative: int) -> _Parts:
    three, five = (differences(x, derivative, neighbours) for neighbours in (3, 5))
    return _Parts(
        estimate=three @ masses.estimate,
        se=np.sqrt(three**2 @ masses.se**2),
        allowance=_UNRESOLVED * ((five - three) @ masses.estimate) ** 2,
        unit_variance=masses.unit_variance,
    )
