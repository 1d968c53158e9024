"""The share of deviance that an additive model explains, and its dispersion.

    share = 1 - Σ w d(y, μ) / Σ w d(y, μ₀)

μ₀ has an intercept alone. The sums were taken before the last step δ, which lowers the deviance and
Pearson's χ² alike by 2 δᵀ Xᵀ r - δᵀ H δ. With no link that is exact.
"""

from gpasql._additive.solving.newton import Solution
from gpasql._additive.terms.links import IDENTITY

# A null deviance under this share of the square of the mean is only rounding.
_ROUNDING = 1e-24


def explained(solution: Solution) -> float | None:
    """None if y is constant, or if counted rows hide their deviance behind a mean and an sd."""
    totals = solution.sums.totals
    hidden = totals.hidden_deviance
    if totals.spread_rows and solution.problem.link is not IDENTITY and totals.not_binary:
        return None
    null = totals.null_deviance + hidden
    if not null > _ROUNDING * totals.y / totals.exposure * totals.y:
        return None
    return 1 - max(totals.deviance + hidden - _gain(solution), 0) / null


def dispersion(solution: Solution) -> float:
    """Pearson's estimate, in which every row counts alike."""
    totals = solution.sums.totals
    gain = _gain(solution) if solution.problem.link is IDENTITY else 0.0
    return max(totals.pearson - gain, 0) / max(totals.rows - solution.step.edf, 1)


def _gain(solution: Solution) -> float:
    sums, change = solution.sums, solution.step.change
    return float(change @ (2 * sums.score - sums.information @ change))
