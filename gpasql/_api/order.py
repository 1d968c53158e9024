"""`order="auto"`: the order of interpolation that best predicts held-out rows."""

from dataclasses import replace

import numpy as np

from gpasql._api.driver import fit_rows
from gpasql._core.errors import GpaError
from gpasql._core.kernels import kernel_for
from gpasql._core.options import ORDERS, Options
from gpasql._core.units import shown_places
from gpasql._engine.rows import Rows
from gpasql._predict.in_numpy import interpolate
from gpasql._scan.survey import screened
from gpasql._sums.moments import Basis

_VALIDATION_DRAW = 2
_VALIDATION_SHARE = 0.2
_MOST_VALIDATION_ROWS = 200_000
_FEWEST_VALIDATION_ROWS = 5


def at_best_order(rows: Rows, options: Options) -> tuple[Options, tuple[float, ...]]:
    """The options with an order chosen, if one was asked for, and each order's error."""
    if not options.choose_order:
        return options, ()
    errors = _order_errors(rows, options)
    return _at_order(options, ORDERS[int(np.argmin(errors))]), errors


def _at_order(options: Options, order: int) -> Options:
    return replace(options, order=order, kernel=kernel_for(order), choose_order=False)


def _order_errors(rows: Rows, options: Options) -> tuple[float, ...]:
    """Each order's root mean squared error on rows that its fit did not see."""
    usable = screened(rows, options).rows.sum()
    size = min(_MOST_VALIDATION_ROWS, int(_VALIDATION_SHARE * usable))
    if size < _FEWEST_VALIDATION_ROWS:
        raise GpaError(
            f"{usable} rows are too few to hold some out for order='auto'. Give an order."
        )
    drawn = rows.with_draw(options.seed, _VALIDATION_DRAW)
    held_out = drawn.sample(size)
    training = drawn.drawn_above(held_out["draw"][-1])
    # The highest order's moments include all the others', so the trials share their scan.
    basis = Basis.of(rows.variables, options.kernel, options.degree)
    x = [shown_places(held_out["x"].to_numpy(), rows.variables.x[0])]
    misses = []
    for order in ORDERS:
        trial = replace(_at_order(options, order), outside="nearest")
        fitted = fit_rows(training, trial, basis)
        predicted = interpolate(
            fitted.interpolant("estimate"), x, [held_out[g] for g in rows.groups]
        )
        misses.append(predicted - held_out["y"].to_numpy())
    scored = ~np.isnan(misses).any(axis=0)
    if not scored.any():
        raise GpaError("No held-out row could be predicted for order='auto'. Give an order.")
    weight = held_out["w"].to_numpy()[scored] if rows.variables.weights else None
    return tuple(np.sqrt(np.average(np.square(misses)[:, scored], axis=1, weights=weight)).tolist())
