"""Under a link, the levels and values in whose rows y never leaves its limit, such as 0.

There only a prior or a penalty stops η, and the residuals say that there is no noise. The fit
expects m = Σ W / φ events, and a Poisson count of 0 has the exact upper 97.5% limit 3.69. So that
the band reaches it,

    Var η = (log(3.69 / m) / 1.96)²
"""

import math
from typing import NamedTuple

import numpy as np

from gpasql._additive.inference.coefficient_covariance import CentredFit
from gpasql._additive.inference.pooling import noise_by_column
from gpasql._additive.solving.newton import Solution
from gpasql._additive.terms.links import IDENTITY
from gpasql._core.arrays import Floats
from gpasql._core.errors import listing, warn
from gpasql._smooth.bands import critical_value

_UPPER_LIMIT = -math.log(0.025)
# With no event, |Σ r| is at least Σ W, but for rounding.
_NO_EVENT = 0.999
# A column has run off if its own rows make up this much of its estimate. Else others hold it.
_OWN_SHARE, _OWN_SHARE_OF_NODE = 0.5, 0.8
# Separation is widespread if it fixes y in this share of the rows.
_WIDESPREAD = 0.05


class Separation(NamedTuple):
    #: The columns whose band is to reach the limit, and the names of those that have run off.
    columns: list[int]
    names: list[str]
    is_widespread: bool

    def warn(self) -> None:
        if self.names:
            warn(
                f"Separation: y hardly varies where {listing(self.names, 5)}, so "
                "those effects are only known to be large. Merge such levels with others."
            )
        elif self.is_widespread:
            warn(
                "Separation: the covariates fix y exactly in many rows, so their effects are only "
                "known to be large. Leave out any that y itself decides."
            )


def separation(solution: Solution) -> Separation:
    problem, sums = solution.problem, solution.sums
    if problem.link is IDENTITY:
        return Separation([], [], False)
    information, columns, names = sums.information[0], [], []
    # A rate cannot be too high, so under the log only a negative Σ r says that it is at its limit.
    gap = np.abs(sums.score) if np.isfinite(problem.link.domain[1]) else -sums.score
    has_no_event = (gap > _NO_EVENT * information) & (information > 0) & (sums.rows > 1e-6)
    for placed in problem.design.blocks:
        for column, name in enumerate(placed.block.groups, placed.columns.start):
            if has_no_event[column]:
                row = _mean_row(solution, column)[problem.free]
                own_share = information[column] * (row @ solution.step.inverse @ row)
                is_smooth = placed.block.roughness is not None
                has_run_off = own_share > (_OWN_SHARE_OF_NODE if is_smooth else _OWN_SHARE)
                if has_run_off:
                    names.append(name)
                if has_run_off or not is_smooth:
                    columns.append(column)
    return Separation(columns, names, sums.totals.saturated > _WIDESPREAD * sums.totals.rows)


def with_limits(solution: Solution, estimates: CentredFit, separated: Separation) -> CentredFit:
    if not separated.columns:
        return estimates
    design, sums = solution.problem.design, solution.sums
    columns = separated.columns
    events = sums.information[0, columns] / noise_by_column(sums, solution.noise)[columns]
    # The sums are from before the last step, and W falls as fast as η runs off.
    moved = np.array([_mean_row(solution, column) for column in columns]) @ solution.step.change
    events *= np.exp(-moved * np.sign(sums.score[columns]))
    reach = np.maximum(np.log(_UPPER_LIMIT / events), 1)
    covariance, for_tests = estimates.covariance.copy(), estimates.for_tests.copy()
    for column, se in zip(columns, reach / critical_value(0.95), strict=True):
        # The change in the coefficients that adds 1 to η in those rows alone.
        raising = design.centred(np.eye(1, design.size, column)[0], sums.weight)
        for matrix in (covariance, for_tests):
            _set_variance(matrix, _mean_row(solution, column), raising, se**2)
    return estimates._replace(covariance=covariance, for_tests=for_tests)


def _set_variance(covariance: Floats, row: Floats, raising: Floats, variance: float) -> None:
    """In place, give row · θ that variance, by moving θ along `raising` alone."""
    raising = raising / (row @ raising)
    with_row = covariance @ row
    change = raising * (row @ with_row + variance) / 2 - with_row
    covariance += np.column_stack([raising, change]) @ np.vstack([change, raising])


def _mean_row(solution: Solution, column: int) -> Floats:
    """The mean of x over the rows that a column stands for."""
    information = solution.sums.information
    return np.asarray(information[column] / information[0, column])
