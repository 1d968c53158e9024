"""The fitted model that users hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import polars as pl

from gpasql._core import units
from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve
from gpasql._core.errors import require
from gpasql._core.storage import PathLike
from gpasql._model.comparison import compared
from gpasql._model.fitted import Fitted
from gpasql._model.predicting import Predicting, checked_confidence
from gpasql._model.text import summary
from gpasql._predict import in_numpy, portable
from gpasql._predict.stencil import Interpolant

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Length = float | timedelta


@dataclass(frozen=True, eq=False, repr=False)
class Model(Predicting):
    """A kernel regression, kept as values on a grid. Get one from `gpasql.fit` or `gpasql.load`.

    A prediction interpolates on that grid, with the same result from `predict`, from SQL (see
    `register`) and from Polars (`pl.col("x").gpa.predict(model)`). A model holds no rows, and does
    not change.

    Example:
        >>> model = gpasql.fit("data/flights", "dep_hour", "arr_delay", by="origin", bandwidth=1)
        >>> model.grid.columns
        ['origin', 'x', 'estimate', 'se', 'weight']
    """

    _KIND = "model"
    _fitted: Fitted

    @property
    def bandwidth(self) -> Any:
        """The kernel's half-width: a float, or a timedelta for dates.

        Several covariates give a tuple, and groups a dict from each group to its bandwidth.
        "auto" and "adaptive" give the median over rows; `grid` has the bandwidth at each point.
        """
        x, keys, curves = self._fitted.variables.x, self._fitted.keys, self._fitted.curves

        def of(curve: Curve) -> Length | tuple[Length, ...]:
            lengths = tuple(map(units.shown_length, curve.bandwidth, x))
            return lengths if x[1:] else lengths[0]

        if not keys:
            return of(curves[0])
        return dict(
            zip(zip(*keys, strict=True) if keys[1:] else keys[0], map(of, curves), strict=True)
        )

    @property
    def order(self) -> int:
        """The order of interpolation, 1 to 4."""
        return self._fitted.order

    @property
    def rows(self) -> int:
        """How many rows were usable, those beyond the grid included."""
        return self._fitted.rows

    @property
    def dropped(self) -> int:
        """How many rows had a missing or infinite value that the fit needs, or a weight of zero."""
        return self._fitted.dropped

    @property
    def grid(self) -> pl.DataFrame:
        """Group columns, `x` (or `x1`, `x2`, ...), `estimate`, `se` and `weight`; null in gaps."""
        return self._fitted.grid()

    @property
    def cv(self) -> pl.DataFrame:
        """Group columns, each `bandwidth` tried, and its `mse` or, for quantiles, `pinball` loss.

        "cv" scores the rows away from the tails of x. It is empty if the bandwidth was given.
        """
        return self._fitted.scores()

    @property
    def coefficients(self) -> pl.DataFrame:
        """Group columns, and each control's `term`, `estimate` and `se`. Empty with no controls.

        A numeric control's term is its name. A fixed effect has a term `name=level` for each level
        but the first in the order of text, from which the others are measured.
        """
        return self._fitted.coefficients()

    def predict(self, x: Any, by: Any = None) -> Floats:
        """Estimates at some points.

        Args:
            x: A scalar, an array of shape (n,) or (n, p), or a frame, whose columns are found by
                name.
            by: One group, or one for each point. With several group columns, a tuple or a frame.
                A model of several quantiles takes the quantile as its last group.

        Returns:
            An array of shape (n,). It has NaN for a missing x or an unseen group and, unless the
            fit's `outside` says otherwise, beyond the grid or in a gap.

        Example:
            >>> fan = gpasql.fit("data/flights", "dep_hour", "arr_delay", quantile=[0.5, 0.9])
            >>> fan.predict([8, 17.5, 99], by=0.9).shape
            (3,)
        """
        return in_numpy.interpolate(self._estimate, *self._columns(x, by))

    def interval(
        self, x: Any, by: Any = None, level: float = 0.95, *, simultaneous: bool = False
    ) -> pl.DataFrame:
        """Estimates with a confidence band.

        The band is for the curve, not for single observations. Only `bandwidth="auto"` allows for
        smoothing bias. A y of zeros and ones gets Wilson's interval for a rate.

        Args:
            x: The points, as for `predict`.
            by: Their groups, as for `predict`.
            level: The confidence level, between 0 and 1.
            simultaneous: Make the band hold along each whole curve at once, and not only at each
                point alone. It needs one covariate.

        Returns:
            A frame with a row for each point: `estimate`, `se`, `lower` and `upper`.

        Example:
            >>> model = gpasql.fit("data/flights", "dep_hour", "arr_delay", bandwidth="auto")
            >>> model.interval([8, 17.5], simultaneous=True).columns
            ['estimate', 'se', 'lower', 'upper']
        """
        return self._band(*self._columns(x, by), level, simultaneous)

    def _portable(self) -> str:
        variables, body = self._fitted.variables, portable.curves(self._estimate)
        return portable.expression([*variables.x, *variables.by], body, self._fitted.outside)

    def _band(
        self, x: Sequence[Any], groups: Sequence[Any], level: float, simultaneous: bool
    ) -> pl.DataFrame:
        points, fitted, level = (x, groups), self._fitted, checked_confidence(level)
        estimate, se = (in_numpy.interpolate(part, *points) for part in (self._estimate, self._se))
        if (level, simultaneous) not in self._critical:
            values = fitted.critical_values(level, simultaneous)
            self._critical[level, simultaneous] = (
                values[0] if len(set(values)) == 1 else fitted.constant(values)
            )
        critical = self._critical[level, simultaneous]
        reach = (
            in_numpy.interpolate(critical, *points)
            if isinstance(critical, Interpolant)
            else critical
        )
        lower, upper = fitted.band(estimate, se, reach)
        return pl.DataFrame(
            {"estimate": estimate, "se": se, "lower": lower, "upper": upper}, nan_to_null=True
        )

    def compare(self, a: Any, b: Any) -> "Model":
        """The first group's curve less the second's, where both are defined.

        Its bands allow for clusters that the groups share, and it holds any controls at their
        overall means. Two groups that meet at a cutoff give the jump there.

        Args:
            a: A group; with several group columns, a tuple. A fan is compared at each quantile.
            b: Another group.

        Returns:
            A model with no groups, whose summary says where its band excludes zero.

        Example:
            >>> both = gpasql.fit("data/flights", "dep_hour", "arr_delay", by="origin", bandwidth=1)
            >>> both.compare("EWR", "JFK").predict(18).round()
            array([9.])
        """
        return Model(compared(self._fitted, a, b))

    def summary(self) -> str:
        """The fit in a few lines of text, with any notes, coefficients and a small chart."""
        return summary.text(self._fitted)

    def to_dict(self) -> dict[str, Any]:
        """The facts of the summary, ready for JSON: durations in seconds, and dates as ISO text."""
        return summary.data(self._fitted)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        kind: Literal["curve", "cv"] = "curve",
        simultaneous: bool = False,
        scale: Literal["auto", "linear", "log"] = "auto",
        at: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the fit with its 95% band and the binned data behind it. Needs the extra `plot`.

        Two or more covariates give a heat map. Over six groups, or groups of several quantiles,
        get a panel each. At most twelve groups are drawn, the largest.

        Args:
            path: Also save it here, as .png, .svg or .pdf.
            kind: "curve", or "cv" for the error against the bandwidth.
            simultaneous: Draw the band that holds along the whole curve at once.
            scale: That of the covariates' axes. "auto" is log-like for a skewed one and leaves out
                a few far rows, and says so.
            at: Where to hold a third and fourth covariate, by name. By default, where rows are
                densest. To hold one of two gives that slice, as a curve.
            ax: Draw on these matplotlib axes, with no title and no strip of rows.

        Returns:
            A matplotlib figure. Import `matplotlib.pyplot` first if you want to show it.
        """
        require("matplotlib", "plot")
        from gpasql._model.plot import figure

        return figure.draw(self._fitted, kind, path, simultaneous, scale, at, ax)

    def _contents(self) -> tuple[pl.DataFrame, dict[str, Any]]:
        return self.grid, self._fitted.footer()

    @classmethod
    def _restored(cls, table: pl.DataFrame, footer: Mapping[str, Any]) -> Self:
        return cls(Fitted.restore(table, footer))

    @cached_property
    def _critical(self) -> dict[tuple[float, bool], float | Interpolant]:
        return {}

    @cached_property
    def _estimate(self) -> Interpolant:
        return self._fitted.interpolant("estimate")

    @cached_property
    def _se(self) -> Interpolant:
        return self._fitted.interpolant("se")

    def _columns(self, x: Any, by: Any) -> tuple[list[Any], list[Any]]:
        variables = self._fitted.variables
        names = set(in_numpy.column_names(x) or ())
        if by is None and variables.by and all(v.label in names for v in variables.by):
            by = x
        return in_numpy.columns(x, variables.x, "x"), in_numpy.columns(by, variables.by, "by")
