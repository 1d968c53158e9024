"""The additive model that users hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import polars as pl

from gpasql._additive.model import additive_summary
from gpasql._additive.model.additive_fit import AdditiveFit
from gpasql._additive.model.predictor import Additive
from gpasql._additive.terms.links import LINKS
from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError, require
from gpasql._core.storage import PathLike
from gpasql._core.variables import find_column
from gpasql._model.model import Model
from gpasql._model.predicting import Predicting, checked_confidence
from gpasql._predict import in_numpy, portable
from gpasql._predict.in_numpy import NUMPY
from gpasql._smooth.bands import critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveModel(Predicting):
    """A sum of curves, levels and lines. Get one from `gpasql.additive` or `gpasql.load`.

    It predicts on y's scale, per unit of any exposure. In SQL its arguments are `x` and then
    `linear`, and in Polars a struct of those.
    """

    _KIND = "additive"
    _fit: AdditiveFit

    @property
    def rows(self) -> int:
        """How many rows were usable."""
        return self._fit.rows

    @property
    def dropped(self) -> int:
        """How many rows had a missing or infinite value, or a weight or exposure of zero."""
        return self._fit.dropped

    @property
    def terms(self) -> dict[str, Model]:
        """Each curve by its name, as a model of one covariate: centred, and on the link's scale.

        With `by` it has a group for each level. Each is centred over that level's rows, so
        `compare` gives the difference in shape, and `coefficients` that in height.
        """
        fit = self._fit
        return {
            effect.variable.label: Model(fit.term(effect))
            for effect in fit.effects
            if effect.curves
        }

    @property
    def coefficients(self) -> pl.DataFrame:
        """The `term`, `estimate` and `se` of the intercept, the levels and the linear terms.

        A factor has a term `name=level` for each level but its reference, by default the first,
        from which the others are measured. A linear time is per day for dates, and else per second.
        """
        return self._fit.table_of_coefficients()

    @property
    def tests(self) -> pl.DataFrame:
        """For each `term`, a test that it has no effect: its `df`, its F `statistic`, and `p`.

        They are null where the rows cannot tell, as for a factor with more levels than there are
        clusters, and in a model that was saved without them.
        """
        return self._fit.table_of_tests()

    def predict(self, x: Any) -> Floats:
        """The mean of y for some rows.

        Args:
            x: A frame or a dict, whose columns are found by name; or rows of values in the order
                of `x` and then `linear`.

        Returns:
            An array of shape (n,). It has NaN for a missing value or an unseen level and, unless
            the fit's `outside` says otherwise, beyond the range of any curve.
        """
        return in_numpy.interpolate(self._estimate, *self._columns(x))

    def interval(self, x: Any, level: float = 0.95) -> pl.DataFrame:
        """Predictions with a confidence band for the mean, which is even on the link's scale.

        Args:
            x: The rows, as for `predict`.
            level: The confidence level, between 0 and 1.

        Returns:
            A frame with a row for each: `estimate`, `se`, `lower` and `upper`.
        """
        return self._band(*self._columns(x), level, simultaneous=False)

    def summary(self) -> str:
        """The fit as text: each term's size, p-value and shape, and the coefficients' intervals."""
        return additive_summary.text(self._fit)

    def to_dict(self) -> dict[str, Any]:
        """The facts of the summary, ready for JSON."""
        return additive_summary.data(self._fit)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        simultaneous: bool = False,
        scale: Literal["auto", "linear", "log"] = "auto",
    ) -> "Figure":
        """Draw a panel for each term, with its band and binned partial residuals.

        The arguments are as for `Model.plot`, and it too needs the extra `plot`.
        """
        require("matplotlib", "plot")
        from gpasql._additive.model import additive_plot

        return additive_plot.draw(self._fit, path, simultaneous, scale)

    def _contents(self) -> tuple[pl.DataFrame, dict[str, Any]]:
        return self._fit.grid(), self._fit.footer()

    @classmethod
    def _restored(cls, table: pl.DataFrame, footer: Mapping[str, Any]) -> Self:
        return cls(AdditiveFit.restore(table, footer))

    @cached_property
    def _estimate(self) -> Additive:
        return self._fit.predictor("estimate", self._fit.link)

    @cached_property
    def _se(self) -> Additive:
        return self._fit.predictor("se", self._fit.link)

    def _portable(self) -> str:
        return portable.expression(
            self._fit.variables.x, self._estimate.portable(), self._fit.outside
        )

    def _band(
        self, x: Sequence[Any], groups: Sequence[Any], level: float, simultaneous: bool
    ) -> pl.DataFrame:
        if simultaneous:
            raise GpaError("simultaneous is for one curve. Take one from the model's terms.")
        link, critical = (
            LINKS[self._fit.link],
            critical_value(checked_confidence(level), self._fit.clusters),
        )
        eta, error = (
            in_numpy.interpolate(replace(predictor, link="identity"), x, groups)
            for predictor in (self._estimate, self._se)
        )
        estimate = in_numpy.interpolate(self._estimate, x, groups)
        columns = {"estimate": estimate, "se": error * link.slope(estimate)}
        columns["lower"], columns["upper"] = (
            link.mean(NUMPY, eta + k * critical * error) for k in (-1, 1)
        )
        return pl.DataFrame(columns, nan_to_null=True)

    def _columns(self, x: Any) -> tuple[list[Any], list[Any]]:
        """Columns are never taken by their place in a frame, where a mistake would not show."""
        terms = self._fit.variables.x
        if isinstance(x, dict):
            try:
                x = pl.DataFrame(x, strict=False)
            except pl.exceptions.ShapeError:
                raise GpaError(
                    "The columns differ in length. Give each one a value for every row."
                ) from None
        if (names := in_numpy.column_names(x)) is None:
            columns = in_numpy.columns(x, terms, "x")
        else:
            labels = list(map(str, names))
            columns = [x[names[find_column(term.label, labels, "The frame")]] for term in terms]
        return in_numpy.by_role(self._estimate, columns)
