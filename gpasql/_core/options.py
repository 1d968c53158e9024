"""The options of a fit, checked once, before any row is read."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from enum import IntEnum
from typing import Any, Literal, Self

import numpy as np

from gpasql._core import limits, units
from gpasql._core.arrays import Ends, Floats
from gpasql._core.compatibility import (
    HIGHER_ORDER_KERNEL,
    ONE_BANDWIDTH,
    SEVERAL,
    SKETCH,
    refuse_conflicts,
)
from gpasql._core.errors import GpaError, suggestion
from gpasql._core.kernels import BIWEIGHT, KERNELS, Kernel, kernel_for
from gpasql._core.variables import Variable, Variables

Length = float | timedelta | str
Bandwidth = Length | Sequence[Length]
Order = int | Literal["auto"]
Grid = int | Sequence[int] | None
Quantile = float | Sequence[float] | None
Bounds = Sequence[Any] | None

SELECTORS = ("auto", "cv", "pilot", "oneshot", "adaptive")
OUTSIDE = ("null", "nearest", "linear", "zero", "error")
ORDERS = (1, 2, 3, 4)
PILOT_SIZE = 10_000


class Round(IntEnum):
    """How fine a fit's cells are. `refinement.py` goes from one to the next."""

    COARSE = 0
    USUAL = 1
    FINE = 2
    FINEST = 3


@dataclass(frozen=True)
class Options:
    """How to smooth. `selector` is "given" when `lengths` holds the bandwidths."""

    selector: str
    lengths: tuple[float | timedelta, ...]
    kernel: Kernel
    degree: int
    order: int
    choose_order: bool
    grid: tuple[int, ...] | None
    bounds: tuple[tuple[Any, Any], ...] | None
    outside: str
    pilot_size: int
    seed: int
    derivative: int
    #: Sorted. A list of them, even of one, `is_fan`: each is then a group of the model.
    quantiles: tuple[float, ...]
    is_fan: bool
    asked_auto: bool
    period: float | timedelta | None
    #: Where curves show the controls: at the means of each "group", or "overall".
    controls_at: str
    #: Set by `bound`: the given bandwidths and bounds in the covariates' units, and the length
    #: of x that a derivative is per.
    bandwidth: Floats | None = None
    grid_ends: Ends | None = None
    unit: float = 1.0
    #: Whether x has a period. The grid is then one cycle, whose ends are the same place.
    wraps: bool = False
    round: Round = Round.USUAL
    #: By a control's column, the level that its others are measured from.
    reference: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        variables: Variables,
        *,
        bandwidth: Bandwidth = "cv",
        kernel: str | None = None,
        degree: int = 0,
        derivative: int = 0,
        quantile: Quantile = None,
        order: Order = 1,
        grid: Grid = None,
        bounds: Bounds = None,
        outside: str = "null",
        pilot_size: int | None = None,
        seed: int = 0,
        period: Length | None = None,
        controls_at: str = "group",
        is_sketch: bool = False,
    ) -> Self:
        dims = len(variables.x)
        selector, lengths = _bandwidth(bandwidth, dims)
        choose_order = isinstance(order, str) and order == "auto"
        # Until an order is chosen, the highest one decides what must be possible.
        highest = ORDERS[-1] if choose_order else _whole("order (or 'auto')", order, 1, ORDERS[-1])
        if pilot_size is not None and selector != "pilot":
            raise GpaError("pilot_size applies to bandwidth='pilot'. Set that, or leave it out.")
        asked_auto = selector == "auto"
        selector = "cv" if asked_auto and dims > 2 else selector
        size = PILOT_SIZE if pilot_size is None else pilot_size
        degree, derivative = _whole("degree", degree, 0, 3), _whole("derivative", derivative, 0, 2)
        options = cls(
            selector,
            lengths,
            kernel_for(highest) if kernel is None else KERNELS[choice("kernel", kernel, KERNELS)],
            degree if degree >= derivative else derivative + 1,
            highest,
            choose_order,
            _grid(grid, dims),
            _pairs(bounds, dims),
            choice("outside", outside, OUTSIDE),
            _whole("pilot_size", size, 10, limits.SAMPLE_ROWS),
            _whole("seed", seed, 0, 2**63 - 1),
            derivative,
            _quantiles(quantile),
            _many(quantile) is not None,
            asked_auto,
            None if period is None else period_of(period),
            choice("controls_at", controls_at, ("group", "overall")),
        )
        refuse_conflicts(options._in_use(variables) | {"kernel": kernel, SKETCH: is_sketch})
        options._check_values(variables)
        if selector == "auto":
            # A cubic gives a derivative as little bias as a quadratic gives the curve itself.
            usual = 3 if derivative else 2
            return replace(
                options, kernel=BIWEIGHT, degree=degree if degree >= max(derivative, 1) else usual
            )
        return options

    @property
    def cycle_length(self) -> float:
        """The period in x's units, or 0."""
        return float(np.ptp(self.grid_ends)) if self.wraps and self.grid_ends else 0.0

    def _in_use(self, variables: Variables) -> dict[str, object]:
        """The options by their names in the table of conflicts."""
        return {
            f"bandwidth={self.selector!r}": True,
            SEVERAL: variables.x[1:],
            HIGHER_ORDER_KERNEL: self.kernel.order > 2,
            "order='auto'": self.choose_order,
            "order above 1": self.order > 1,
            "degree above 0": self.degree > 0,
            "degree above 1": self.degree > 1,
            "derivative": self.derivative,
            "quantile": self.quantiles,
            f"quantile at {ONE_BANDWIDTH}": self.quantiles and self.selector != "auto",
            "by": variables.by,
            "bounds": self.bounds,
            "period": self.period or variables.x[0].period,
            "controls": variables.controls,
            "cluster": variables.cluster,
            "counts": variables.counts,
            "sd": variables.sd,
            "outside='linear'": self.outside == "linear",
        }

    def _check_values(self, variables: Variables) -> None:
        """Options that go together may still have values that do not."""
        if self.kernel.order <= self.order:
            raise GpaError(
                f"order={self.order} needs a kernel of order above {self.order}, and "
                f"{self.kernel.name} has order {self.kernel.order}. Leave out kernel."
            )
        if self.controls_at != "group" and not variables.controls:
            raise GpaError("controls_at applies to controls. Name some, or leave it out.")
        if self.grid and min(self.grid) < self.order:
            raise GpaError(f"order={self.order} needs a grid of at least {self.order} intervals.")
        if self.is_fan and any(variable.label == "quantile" for variable in variables.by):
            raise GpaError(
                "A list of quantiles adds the group 'quantile'. Rename that column with an "
                "expression."
            )
        if repeated := [v.label for v in variables.controls if v in (*variables.x, variables.y)]:
            raise GpaError(
                f"The control {repeated[0]!r} is collinear with x or y: it is the same column. "
                "Leave it out."
            )

    def bound(self, x: Sequence[Variable]) -> Self:
        """With lengths and places in the units of covariates whose kinds are known."""
        lengths = [units.length(*pair) for pair in zip(self.lengths, x, strict=False)]
        bandwidth, unit = np.array(lengths) if lengths else None, units.per(x[0])
        if x[0].period and lengths and self.kernel.reach * lengths[0] >= x[0].period / 2:
            raise GpaError(
                "A window this wide would wrap around onto itself. Use a bandwidth under "
                f"1/{2 * self.kernel.reach:g} of the period."
            )
        return replace(
            self,
            bandwidth=bandwidth,
            grid_ends=self._grid_ends(x),
            unit=unit,
            wraps=bool(x[0].period),
        )

    def in_phase(self) -> Self:
        """Under a period, with x measured in cycles from the start of one."""
        if not self.wraps:
            return self
        bandwidth = None if self.bandwidth is None else self.bandwidth / self.cycle_length
        return replace(self, bandwidth=bandwidth, grid_ends=(np.zeros(1), np.ones(1)))

    def _grid_ends(self, x: Sequence[Variable]) -> Ends | None:
        if x[0].period:
            return np.array(x[0].cycle[:1]), np.array(x[0].cycle[1:])
        if self.bounds is None:
            return None
        low, high = np.array(
            [
                [units.places([end], variable)[0] for end in pair]
                for pair, variable in zip(self.bounds, x, strict=True)
            ]
        ).T
        if not (np.isfinite([low, high]).all() and (low < high).all()):
            raise GpaError(f"bounds must be finite, with low below high; got {self.bounds}.")
        return low, high


def _many(value: Any) -> list[Any] | None:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return list(value)
    return None


def _each(name: str, value: Any, dims: int) -> list[Any]:
    """One value for each covariate, from a list of them or from one that serves all."""
    values = _many(value)
    if values is None:
        return [value] * dims
    if len(values) != dims:
        raise GpaError(
            f"{name} has {len(values)} values for {dims} covariate(s). Give one, or one for each."
        )
    return values


def _bandwidth(value: Bandwidth, dims: int) -> tuple[str, tuple[float | timedelta, ...]]:
    if isinstance(value, str) and value in SELECTORS:
        return value, ()
    lengths = []
    for item in _each("bandwidth", value, dims):
        try:
            parsed = units.parse_length(item)
        except OverflowError:
            parsed = math.inf
        if parsed is None:
            raise GpaError(
                f"Cannot read bandwidth {item!r}.{suggestion(str(item), SELECTORS)} Give a number, "
                f"a duration such as '7d' (units: y w d h m s ms us), or {', '.join(SELECTORS)}."
            )
        size = parsed.total_seconds() if isinstance(parsed, timedelta) else parsed
        if not 0 < size < math.inf:
            raise GpaError(f"The bandwidth must be finite and greater than 0; got {item!r}.")
        lengths.append(parsed)
    return "given", tuple(lengths)


def period_of(value: Length) -> float | timedelta:
    try:
        parsed = units.parse_length(value)
    except OverflowError:
        parsed = None
    size = parsed.total_seconds() if isinstance(parsed, timedelta) else parsed
    if parsed is None or not 1e-100 < (size or 0) < 1e100:
        raise GpaError(
            f"period must be a number above 0, or a duration such as '1d' or '1y'; got {value!r}."
        )
    return parsed


def _quantiles(value: Quantile) -> tuple[float, ...]:
    if value is None:
        return ()
    values = [value] if (many := _many(value)) is None else many
    if not values or not all(isinstance(q, float | np.floating) and 0 < q < 1 for q in values):
        raise GpaError(
            f"quantile must lie between 0 and 1, such as 0.5 or [0.5, 0.99]; got {value!r}."
        )
    limits.check(len(values), limits.QUANTILES, "quantiles", "Ask for fewer.")
    return tuple(sorted({float(str(q)) for q in values}))


def _grid(value: Grid, dims: int) -> tuple[int, ...] | None:
    if value is None:
        return None
    intervals = tuple(_whole("grid", item, 1) for item in _each("grid", value, dims))
    points = math.prod(count + 1 for count in intervals)
    limits.check(points, limits.GRID_POINTS, "grid points", "Use a smaller grid.")
    return intervals


def _pairs(value: Bounds, dims: int) -> tuple[tuple[Any, Any], ...] | None:
    if value is None:
        return None
    items = _many(value) or []
    pairs = [_many(item) or [] for item in items] if items and _many(items[0]) else [items] * dims
    if len(pairs) != dims or any(len(pair) != 2 for pair in pairs):
        raise GpaError(f"bounds must be (low, high), or one such pair per covariate; got {value}.")
    return tuple((low, high) for low, high in pairs)


def _whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and least <= value <= most):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise GpaError(f"{name} must be a whole number {span}; got {value!r}.")
    return int(value)


def choice(name: str, value: Any, choices: Any) -> str:
    if not (isinstance(value, str) and value in choices):
        raise GpaError(
            f"There is no {name} {value!r}.{suggestion(str(value), choices)} "
            f"Choose from: {', '.join(choices)}."
        )
    return value
